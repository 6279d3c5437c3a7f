"""One worker's state while it trains the prior, and the step that moves it."""

import contextlib
import math

import numpy as np
import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import AveragedModel

from primer_ray.data.prepared import Prepared
from primer_ray.diffusion.network.point_network import PointNetwork
from primer_ray.diffusion.network.precision import free_memory, has_bfloat16, samples_that_fit
from primer_ray.errors import RunError
from primer_ray.model.checkpoint import Checkpoint
from primer_ray.model.networks import new_prior
from primer_ray.store.paths import MARGINALS, weights_url
from primer_ray.training.batches import Batch
from primer_ray.training.latent_fields import NormalScores
from primer_ray.training.muon import Muon, hidden_matrices
from primer_ray.training.optimisation import as_tensors, cosine_schedule, recent_average, seed_torch
from primer_ray.training.plan import Plan
from primer_ray.training.prior_losses import PriorLosses
from primer_ray.training.samples import Samples

_SMALLEST_MATRIX = 16
_MUON_RATE = 2.5  # times Adam's
_FITTED_BATCHES = 8
_GIGABYTE = 2**30
_STATE_BYTES = 12  # for each weight, that do not exist yet: its gradient and Adam's two moments
_PRIOR = "prior."  # before the names of its tensors, as in `Networks`


def prior_state(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """The prior's own tensors among a model's."""
    return {name.removeprefix(_PRIOR): tensor for name, tensor in tensors.items() if name.startswith(_PRIOR)}


def _moments(optimiser: torch.optim.Optimizer) -> dict[str, Tensor]:
    state = optimiser.state_dict()["state"]
    return {f"{index}/{key}": value for index, kept in state.items() for key, value in kept.items()}


def _restore_moments(optimiser: torch.optim.Optimizer, moments: dict[str, Tensor]) -> None:
    state: dict[int, dict[str, Tensor]] = {}
    for label, value in moments.items():
        index, key = label.split("/")
        state.setdefault(int(index), {})[key] = value
    optimiser.load_state_dict(optimiser.state_dict() | {"state": state})


def _normal_scores(plan: Plan, device: torch.device) -> NormalScores:
    """By one fold's network, which is close enough to the pool at a fraction of its cost."""
    marginals = Checkpoint.load(weights_url(plan.output, MARGINALS)).networks().marginals
    scores = NormalScores(marginals.fold(0).network.to(device), plan.metadata)
    if plan.metadata.fine_grid and not plan.metadata.taught:
        samples, random = Samples(Prepared(plan.output), plan.metadata, "train"), np.random.default_rng(plan.seed)
        scores.fit(as_tensors(samples.for_flow(plan.batch, random, random), device) for _ in range(_FITTED_BATCHES))
    return scores


class Learner:
    """The prior's weights, their running average, the best average so far, and the optimiser."""

    def __init__(self, plan: Plan, device: torch.device) -> None:
        self._scores = _normal_scores(plan, device) if plan.metadata.conditional else None
        seed_torch(plan.seed, plan.metadata.stage)
        self.plan, self.device, self.step = plan, device, 0
        self.prior = new_prior(plan.metadata).to(device)
        self.average = AveragedModel(self.prior, multi_avg_fn=recent_average).eval().requires_grad_(False)
        self.best = {name: tensor.to("cpu", copy=True) for name, tensor in self.prior.state_dict().items()}
        self.optimiser = torch.optim.AdamW(
            self.prior.parameters(), plan.learning_rate, betas=(0.9, 0.99), weight_decay=0.01, fused=True
        )
        matrices = hidden_matrices(self.prior, _SMALLEST_MATRIX) if plan.metadata.preset.muon else []
        self._muon = Muon(matrices, plan.learning_rate, weight_decay=0.01)
        self.schedule = cosine_schedule(self.optimiser, plan.steps)
        self.scaler = torch.GradScaler(device.type, enabled=device.type == "cuda" and not has_bfloat16(device))
        self.losses: nn.Module = self.losses_of(self.prior)
        if distributed.is_initialized():
            self.losses = DistributedDataParallel(self.losses, broadcast_buffers=False, gradient_as_bucket_view=True)
        self._weights: list[Tensor] = [*self.prior.parameters()]
        # In whole gigabytes, so that the same machine splits a batch the same way every time.
        share = 1 if device.type == "cuda" or not distributed.is_initialized() else distributed.get_world_size()
        memory = free_memory(device) - _STATE_BYTES * sum(one.numel() for one in self._weights)
        self.at_once = samples_that_fit(
            memory // _GIGABYTE * _GIGABYTE / share / 2, plan.metadata.preset, math.prod(plan.metadata.window), True
        )

    @property
    def averaged(self) -> PointNetwork:
        assert isinstance(self.average.module, PointNetwork)
        return self.average.module

    def losses_of(self, prior: PointNetwork) -> PriorLosses:
        factor = torch.tensor(self.plan.climatology_factor, device=self.device)
        return PriorLosses(prior, self.plan.metadata, factor, self._scores)

    def start_from(self, earlier: Checkpoint) -> None:
        """Take over the prior of the stage before. The average starts from the same weights."""
        for prior in (self.prior, self.averaged):
            prior.load_state_dict(prior_state(earlier.tensors["best"]))

    def pieces(self, batch: Batch) -> list[dict[str, Tensor]]:
        """The batch in parts that fit in memory."""
        whole, count = as_tensors(batch, self.device), math.ceil(len(batch["field"]) / self.at_once)
        parts = {key: values.tensor_split(count) if values.ndim else [values] * count for key, values in whole.items()}
        return [{key: values[number] for key, values in parts.items()} for number in range(count)]

    def learn(self, batch: Batch) -> dict[str, float]:
        """Take one step, and return its losses."""
        pieces, totals, stage = self.pieces(batch), dict[str, float](), self.plan.metadata.stage
        samples = {"prior": len(batch["field"]), "flow": len(batch.get("readings", ()))}
        for piece in pieces:
            hold = piece is not pieces[-1] and isinstance(self.losses, DistributedDataParallel)
            with self.losses.no_sync() if hold else contextlib.nullcontext():  # type: ignore[operator]
                losses = {name: values.sum() / samples[name] for name, values in self.losses(piece).items()}
                self.scaler.scale(
                    torch.stack([self.plan.loss_weights[name] * one for name, one in losses.items()]).sum()
                ).backward()
            totals |= {name: totals.get(name, 0) + loss.item() for name, loss in losses.items()}

        self.step += 1
        self.scaler.unscale_(self.optimiser)
        norm = nn.utils.clip_grad_norm_(self._weights, 1, foreach=True)
        # float16 overflows now and then by design, and its scaler skips that step.
        if not (math.isfinite(sum(totals.values())) and (self.scaler.is_enabled() or norm.isfinite())):
            raise RunError(
                f"The loss is not finite at step {self.step} of stage {stage}. The last good "
                f"checkpoint is kept. Lower train.stage{stage}.learning_rate and run again."
            )
        self._step_matrices(skip=not norm.isfinite())
        self.scaler.step(self.optimiser)
        self.scaler.update()
        self.optimiser.zero_grad()
        self.schedule.step()
        self.average.update_parameters(self.prior)
        return totals

    def _step_matrices(self, skip: bool) -> None:
        """Move the hidden matrices by Muon, and take their gradients away, so that Adam leaves them alone."""
        if not skip:
            self._muon.param_groups[0]["lr"] = _MUON_RATE * self.optimiser.param_groups[0]["lr"]
            self._muon.step()
        self._muon.zero_grad()

    def keep(self) -> None:
        """Make the average the best so far."""
        for name, tensor in self.averaged.state_dict().items():
            self.best[name].copy_(tensor)

    def tensors(self) -> dict[str, dict[str, Tensor]]:
        """All that `restore` needs, by group."""
        weights = {"best": self.best, "current": self.prior.state_dict(), "average": self.averaged.state_dict()}
        named = {group: {_PRIOR + name: one for name, one in tensors.items()} for group, tensors in weights.items()}
        return named | {"prior": _moments(self.optimiser), "muon": _moments(self._muon)}

    def restore(self, checkpoint: Checkpoint) -> None:
        """Go on from a checkpoint of this stage."""
        self.step, self.best = checkpoint.progress["step"], prior_state(checkpoint.tensors["best"])
        self.prior.load_state_dict(prior_state(checkpoint.tensors["current"]))
        self.averaged.load_state_dict(prior_state(checkpoint.tensors["average"]))
        self.average.n_averaged.fill_(self.step)
        _restore_moments(self.optimiser, checkpoint.tensors.get("prior", {}))
        _restore_moments(self._muon, checkpoint.tensors.get("muon", {}))
        self.schedule = cosine_schedule(self.optimiser, self.plan.steps, self.step)
