"""One worker's training state, and the step that moves it."""

import contextlib
import copy
import math
from functools import partial

import numpy as np
import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel

from primer_ray.diffusion.network.precision import free_memory, has_bfloat16, samples_that_fit
from primer_ray.errors import RunError
from primer_ray.model.checkpoint import Checkpoint
from primer_ray.model.networks import Networks
from primer_ray.training.batches import Batch
from primer_ray.training.losses import Losses
from primer_ray.training.muon import Muon
from primer_ray.training.plan import Plan

# The marginals are small in every preset, and learn at rates of their own: their hidden matrices, and the rest.
_MATRIX_RATE, _MARGIN_RATE = 1.5e-2, 6e-3
_WEIGHTS = {"scores": 0.1, "correlation": 0.1}  # these two must not crowd out the losses whose weights they share
_GIGABYTE = 2**30


def as_tensors(batch: Batch, device: torch.device) -> dict[str, Tensor]:
    return {key: torch.tensor(values, device=device) for key, values in batch.items()}


def seed_torch(*numbers: int) -> None:
    torch.manual_seed(int(np.random.SeedSequence(numbers).generate_state(1)[0]))


def _optimisers(networks: Networks, plan: Plan) -> dict[str, torch.optim.Optimizer]:
    adam = partial(torch.optim.AdamW, betas=(0.9, 0.99), fused=True)
    prior = adam(networks.prior.parameters(), plan.learning_rate, weight_decay=0.01)
    if not plan.metadata.conditional:
        return {"prior": prior}
    marginals = dict(networks.marginals.named_parameters())
    hidden = {name for name, one in marginals.items() if one.ndim == 2 and min(one.shape) >= 30}
    return {
        "prior": prior,
        "marginals": adam(
            [one for name, one in marginals.items() if name not in hidden], _MARGIN_RATE, weight_decay=0.1
        ),
        "matrices": Muon([marginals[name] for name in sorted(hidden)], _MATRIX_RATE, weight_decay=0.2),
    }


class Learner:
    """The weights, their running average, the best average so far, and the optimisers."""

    def __init__(self, plan: Plan, device: torch.device) -> None:
        seed_torch(plan.seed, plan.metadata.stage)
        self.plan, self.step = plan, 0
        self.networks = Networks(plan.metadata, plan.covered, plan.climatology_factor).to(device)
        self.average = copy.deepcopy(self.networks).eval().requires_grad_(False)
        self.best = {name: tensor.to("cpu", copy=True) for name, tensor in self.average.state_dict().items()}
        self.optimisers = _optimisers(self.networks, plan)
        self.scaler = torch.GradScaler(device.type, enabled=device.type == "cuda" and not has_bfloat16(device))
        self.losses: nn.Module = Losses(self.networks, plan.metadata)
        if distributed.is_initialized():
            self.losses = DistributedDataParallel(self.losses, broadcast_buffers=False, gradient_as_bucket_view=True)
        self._averaged: list[Tensor] = [*self.average.parameters()]
        self._weights: list[Tensor] = [*self.networks.parameters()]
        self._parts = [[*part.parameters()] for part in self.networks.children()]
        # In whole gigabytes, so that the same machine splits a batch the same way every time.
        share = 1 if device.type == "cuda" or not distributed.is_initialized() else distributed.get_world_size()
        memory = (free_memory(device) - 12 * sum(one.numel() for one in self._weights)) // _GIGABYTE * _GIGABYTE
        self.at_once = samples_that_fit(
            memory / share / 2, plan.metadata.preset, math.prod(plan.metadata.window), training=True
        )

    def start_from(self, earlier: Networks) -> None:
        """Take over the prior of the stage before. The average starts from the same weights."""
        for networks in (self.networks, self.average):
            networks.prior.load_state_dict(earlier.prior.state_dict())

    def pieces(self, batch: Batch) -> list[dict[str, Tensor]]:
        """The batch in parts that fit in memory."""
        whole = as_tensors(batch, self.networks.device)
        return [
            {key: values[first : first + self.at_once] if values.ndim else values for key, values in whole.items()}
            for first in range(0, len(whole["field"]), self.at_once)
        ]

    def learn(self, batch: Batch) -> dict[str, float]:
        """Take one step, and return its losses."""
        plan, pieces, totals = self.plan, self.pieces(batch), dict[str, float]()
        for piece in pieces:
            hold = piece is not pieces[-1] and isinstance(self.losses, DistributedDataParallel)
            with self.losses.no_sync() if hold else contextlib.nullcontext():  # type: ignore[operator]
                share = len(piece["field"]) / len(batch["field"])
                losses = {name: share * values.mean() for name, values in self.losses(piece).items()}
                total = torch.stack([loss * _WEIGHTS.get(name, 1) for name, loss in losses.items()]).sum()
                self.scaler.scale(total).backward()
            totals = {name: totals.get(name, 0) + loss.item() for name, loss in losses.items()}

        self.step += 1
        for optimiser in self.optimisers.values():
            self.scaler.unscale_(optimiser)
        for weights in self._parts:
            norm = nn.utils.clip_grad_norm_(weights, 1, foreach=True)
            # float16 overflows now and then by design, and its scaler skips that step.
            if not (math.isfinite(sum(totals.values())) and (self.scaler.is_enabled() or norm.isfinite())):
                raise RunError(
                    f"The loss is not finite at step {self.step} of stage {plan.metadata.stage}. The last good "
                    f"checkpoint is kept. Lower train.stage{plan.metadata.stage}.learning_rate and run again."
                )
        warm = min(1, self.step / min(1000, 1 + plan.steps / 25))
        pace = warm * (1 + math.cos(math.pi * (self.step - 1) / plan.steps)) / 2
        for optimiser in self.optimisers.values():
            optimiser.param_groups[0]["lr"] = pace * optimiser.defaults["lr"]
            self.scaler.step(optimiser)
            optimiser.zero_grad()
        self.scaler.update()
        with torch.no_grad():  # the average spans about the last eighth of the steps so far
            torch._foreach_lerp_(self._averaged, self._weights, 1 / (1 + self.step / 8))
        return totals

    def keep(self, part: str) -> None:
        """Make the averaged `prior` or `marginals` the best so far."""
        for name, tensor in self.average.state_dict().items():
            if name.startswith(part):
                self.best[name].copy_(tensor)

    def tensors(self) -> dict[str, dict[str, Tensor]]:
        groups = {"best": self.best, "current": self.networks.state_dict(), "average": self.average.state_dict()}
        for name, optimiser in self.optimisers.items():
            state = optimiser.state_dict()["state"]
            groups[name] = {f"{index}/{key}": value for index, kept in state.items() for key, value in kept.items()}
        return groups

    def restore(self, checkpoint: Checkpoint) -> None:
        self.step, self.best = checkpoint.progress["step"], checkpoint.tensors["best"]
        self.networks.load_state_dict(checkpoint.tensors["current"])
        self.average.load_state_dict(checkpoint.tensors["average"])
        for name, optimiser in self.optimisers.items():
            state: dict[int, dict[str, Tensor]] = {}
            for label, value in checkpoint.tensors[name].items():
                index, key = label.split("/")
                state.setdefault(int(index), {})[key] = value
            optimiser.load_state_dict(optimiser.state_dict() | {"state": state})
