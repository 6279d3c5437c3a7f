"""One worker's training state, and the step that moves it."""

import contextlib
import copy
import math

import numpy as np
import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel

from primer_ray.errors import RunError
from primer_ray.training.checkpoint import Checkpoint
from primer_ray.training.losses import Losses
from primer_ray.training.networks import Networks
from primer_ray.training.plan import Plan
from primer_ray.training.precision import free_memory, has_bfloat16, samples_that_fit
from primer_ray.training.samples import Batch

_MARGIN_RATE = 6e-3  # the margins are small in every preset, and learn at a rate of their own
_WEIGHTS = {"scores": 0.1, "correlation": 0.1}  # these two must not crowd out the losses whose weights they share
_GIGABYTE = 2**30


def as_tensors(batch: Batch, device: torch.device) -> dict[str, Tensor]:
    return {key: torch.tensor(values, device=device) for key, values in batch.items()}


def seed_torch(*numbers: int) -> None:
    torch.manual_seed(int(np.random.SeedSequence(numbers).generate_state(1)[0]))


class Learner:
    """The weights, their running average, the best average so far, and the optimiser."""

    def __init__(self, plan: Plan, device: torch.device) -> None:
        seed_torch(plan.seed, plan.card.stage)
        self.plan, self.step = plan, 0
        self.networks = Networks(plan.card, plan.covered, plan.relief).to(device)
        self.average = copy.deepcopy(self.networks).eval().requires_grad_(False)
        self.best = {name: tensor.to("cpu", copy=True) for name, tensor in self.average.state_dict().items()}
        groups = [
            {"params": [*self.networks.prior.parameters()], "peak": plan.learning_rate, "weight_decay": 0.01},
            {"params": [*self.networks.margins.parameters()], "peak": _MARGIN_RATE, "weight_decay": 0.1},
        ]
        self.optimiser = torch.optim.AdamW([one for one in groups if one["params"]], betas=(0.9, 0.99), fused=True)
        self.scaler = torch.GradScaler(device.type, enabled=device.type == "cuda" and not has_bfloat16(device))
        self.losses: nn.Module = Losses(self.networks, plan.card)
        if distributed.is_initialized():
            self.losses = DistributedDataParallel(self.losses, broadcast_buffers=False, gradient_as_bucket_view=True)
        self._averaged: list[Tensor] = [*self.average.parameters()]
        self._weights: list[Tensor] = [*self.networks.parameters()]
        # In whole gigabytes, so that the same machine splits a batch the same way every time.
        share = 1 if device.type == "cuda" or not distributed.is_initialized() else distributed.get_world_size()
        memory = (free_memory(device) - 12 * sum(one.numel() for one in self._weights)) // _GIGABYTE * _GIGABYTE
        cells = math.prod(min(side, plan.card.preset.window) for side in plan.card.domain.shape)
        self.at_once = samples_that_fit(memory / share / 2, plan.card.preset, cells, training=True)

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

        self.scaler.unscale_(self.optimiser)
        self.step += 1
        warm = min(1, self.step / min(1000, 1 + plan.steps / 25))
        for group in self.optimiser.param_groups:
            group["lr"] = group["peak"] * warm * (1 + math.cos(math.pi * (self.step - 1) / plan.steps)) / 2
            norm = nn.utils.clip_grad_norm_(group["params"], 1, foreach=True)
            # float16 overflows now and then by design, and its scaler skips that step.
            if not (math.isfinite(sum(totals.values())) and (self.scaler.is_enabled() or norm.isfinite())):
                raise RunError(
                    f"The loss is not finite at step {self.step} of stage {plan.card.stage}. The last good "
                    f"checkpoint is kept. Lower train.stage{plan.card.stage}.learning_rate and run again."
                )
        self.scaler.step(self.optimiser)
        self.scaler.update()
        self.optimiser.zero_grad()
        with torch.no_grad():  # the average spans about the last eighth of the steps so far
            torch._foreach_lerp_(self._averaged, self._weights, 1 / (1 + self.step / 8))
        return totals

    def keep(self, part: str) -> None:
        """Make the averaged `prior` or `margins` the best so far."""
        for name, tensor in self.average.state_dict().items():
            if name.startswith(part):
                self.best[name].copy_(tensor)

    def tensors(self) -> dict[str, dict[str, Tensor]]:
        state = self.optimiser.state_dict()["state"]
        return {
            "best": self.best,
            "current": self.networks.state_dict(),
            "average": self.average.state_dict(),
            "optimiser": {f"{index}/{key}": value for index, kept in state.items() for key, value in kept.items()},
        }

    def restore(self, checkpoint: Checkpoint) -> None:
        self.step, self.best = checkpoint.progress["step"], checkpoint.tensors["best"]
        self.networks.load_state_dict(checkpoint.tensors["current"])
        self.average.load_state_dict(checkpoint.tensors["average"])
        state: dict[int, dict[str, Tensor]] = {}
        for name, value in checkpoint.tensors["optimiser"].items():
            index, key = name.split("/")
            state.setdefault(int(index), {})[key] = value
        self.optimiser.load_state_dict(self.optimiser.state_dict() | {"state": state})
