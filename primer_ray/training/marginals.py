"""Training one fold of the marginals: regression kriging, the forest on top of it, and the neural process.

A fold is small enough for one core, so folds train side by side as plain tasks, with no gradients to exchange.
None stops early: on a short record the validation loss is too noisy to choose by, so it is only shown.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from primer_ray.conditional.forest import forest_inputs
from primer_ray.conditional.marginals import Fold
from primer_ray.conditional.neural_process import NeuralProcess
from primer_ray.conditional.quantile_function import QuantileFunction
from primer_ray.data.prepared import Prepared
from primer_ray.errors import RunError
from primer_ray.model.checkpoint import Checkpoint
from primer_ray.model.networks import best_device, new_fold
from primer_ray.store.paths import fold_url
from primer_ray.training.context_target import ContextTargetSampler
from primer_ray.training.fine_grid import FineGridSampler
from primer_ray.training.forest import grow_forest
from primer_ray.training.marginal_losses import network_losses, quantile_loss, split_batch
from primer_ray.training.muon import Muon, hidden_matrices
from primer_ray.training.optimisation import as_tensors, cosine_schedule, recent_average, seed_torch
from primer_ray.training.plan import MarginalsPlan
from primer_ray.training.progress import ProgressWriter

# Steps in a batch, and targets in a step, with gauges (True) and without. Without gauges the errors at all stations
# rise and fall together, so more steps tell more than more stations do.
_BATCH, _UNGAUGED_BATCH, _TARGETS = 16, 48, {True: 80, False: 24}
_SITES = 1900  # in a batch, at most: a step with many gauges tells more, and costs more
_UNGAUGED_EVERY = 3  # batches
_TAUGHT_ROUND = 4  # batches, of which one has gauges as its targets and the others a fine grid's cells
_MATRIX_RATE, _OTHER_RATE = 1.5e-2, 6e-3  # of the network's hidden matrices, which learn with Muon, and of the rest
_MATRIX_DECAY, _OTHER_DECAY = 0.2, 0.1
_SMALLEST_MATRIX = 30
_CORRELATION_WEIGHT = 0.1  # its loss must not crowd out the marginals' own when the gradient is clipped
_KRIGING_RATE = 0.05
_TREES = 48  # over all the folds
_MOST_ROWS, _MOST_ROW_BATCHES = 45_000, 600  # that a forest grows from
_SHOWINGS = 4  # of each reading to a forest, at most, each time with another context
_LEAF_READINGS = 8
_CHECKS, _CHECKED_BATCHES = 6, 4  # of the validation loss


def _samples_in_batch(gauged: bool, sites: int) -> int:
    return min(_BATCH if gauged else _UNGAUGED_BATCH, _SITES // sites)


class _FoldTrainer:
    """The samples, random numbers and device of one fold."""

    def __init__(self, plan: MarginalsPlan, number: int) -> None:
        seed_torch(plan.seed, number)
        self.plan, self.number, self.prepared = plan, number, Prepared(plan.output)
        self.device, self.transform = best_device(), plan.metadata.transform
        self.random = np.random.default_rng([plan.seed, number])
        self.samples = ContextTargetSampler(self.prepared, plan.metadata, "train", number)
        self.fine_grid = FineGridSampler(self.samples) if plan.metadata.taught else None

    def _batch(self, gauged: bool, cells: bool, prefer_wet: bool = True) -> dict[str, Tensor]:
        """Its targets are gauges, or `cells` of the fine grid if that teaches."""
        most_targets = _TARGETS[gauged]
        if cells and self.fine_grid:
            batch = self.fine_grid(
                _BATCH, self.random, gauged=gauged, most_targets=_TARGETS[True], prefer_wet=prefer_wet
            )
        else:
            count = partial(_samples_in_batch, gauged)
            batch = self.samples(count, self.random, gauged=gauged, most_targets=most_targets, prefer_wet=prefer_wet)
        return as_tensors(batch, self.device)

    def _descend(
        self,
        module: nn.Module,
        optimisers: list[torch.optim.Optimizer],
        steps: int,
        loss: Callable[[dict[str, Tensor]], Tensor],
    ) -> Iterator[int]:
        """Take the steps, and yield the number of each."""
        schedules, weights = [cosine_schedule(one, steps) for one in optimisers], list(module.parameters())
        for step in range(1, steps + 1):
            loss(self._batch(step % _UNGAUGED_EVERY > 0, step % _TAUGHT_ROUND > 0)).backward()
            if not nn.utils.clip_grad_norm_(weights, 1, foreach=True).isfinite():
                raise RunError(
                    f"The loss of the marginals is not finite at step {step}. Look for absurd values in the "
                    "sources with `primer inspect`, or try another `seed`."
                )
            for optimiser, schedule in zip(optimisers, schedules, strict=True):
                optimiser.step()
                optimiser.zero_grad()
                schedule.step()
            yield step

    def fit_kriging(self, fold: Fold) -> None:
        kriging = fold.kriging
        assert kriging

        def loss(batch: dict[str, Tensor]) -> Tensor:
            sites, observed = split_batch(batch)
            errors = quantile_loss(QuantileFunction(kriging(sites)[0]), observed, self.transform)
            return (errors.mean(1) * batch["weight"]).mean()

        optimiser = torch.optim.Adam(kriging.parameters(), _KRIGING_RATE, betas=(0.9, 0.99), fused=True)
        for _ in self._descend(kriging, [optimiser], self.plan.kriging_steps, loss):
            pass

    @torch.no_grad()
    def grow_forests(self, fold: Fold) -> None:
        assert fold.kriging
        wanted = min(_MOST_ROWS, _SHOWINGS * self.plan.readings)
        for gauged, forest in enumerate(fold.forests):
            inputs, outcomes = list[np.ndarray](), list[np.ndarray]()
            while sum(map(len, outcomes)) < wanted and len(outcomes) < min(_MOST_ROW_BATCHES, 2 * self.plan.steps):
                sites, observed = split_batch(self._batch(bool(gauged), len(outcomes) % _TAUGHT_ROUND > 0, False))
                found, unit = forest_inputs(sites, *fold.kriging(sites)[1:])
                inputs.append(found[observed.isfinite()].cpu().numpy())
                outcomes.append((observed / unit)[observed.isfinite()].cpu().numpy())
            if not sum(map(len, outcomes)):  # the fold holds out all that ever reported: it can only say dry
                inputs, outcomes = [found[0, :1].cpu().numpy()], [np.zeros(1, np.float32)]
            rows = np.concatenate(inputs), np.concatenate(outcomes)
            leaf_rows = round(_LEAF_READINGS * (1 + len(rows[1]) / self.plan.readings))
            forest.load_state_dict(grow_forest(*rows, _TREES // self.plan.metadata.folds, leaf_rows, self.random))

    def fit_network(self, network: NeuralProcess) -> list[dict[str, Any]]:
        """Returns the losses at a few checks."""
        matrices = hidden_matrices(network, _SMALLEST_MATRIX)
        others = [one for one in network.parameters() if not any(one is matrix for matrix in matrices)]
        optimisers = [
            torch.optim.AdamW(others, _OTHER_RATE, (0.9, 0.99), weight_decay=_OTHER_DECAY, fused=True),
            Muon(matrices, _MATRIX_RATE, _MATRIX_DECAY),
        ]
        average, recent, history = AveragedModel(network, multi_avg_fn=recent_average).eval(), list[float](), []

        def loss(batch: dict[str, Tensor]) -> Tensor:
            losses = network_losses(network, batch, self.transform)
            recent.append(losses["marginals"].item())
            return losses["marginals"] + _CORRELATION_WEIGHT * losses["correlation"]

        unseen, steps, tell = self._validation_batches(), self.plan.steps, ProgressWriter(self.plan.output, self.number)
        for step in self._descend(network, optimisers, steps, loss):
            average.update_parameters(network)
            tell(step, recent[-1])
            if step % math.ceil(steps / _CHECKS) == 0 or step == steps:
                training, validation = {"marginals": float(np.mean(recent))}, self._validate(average.module, unseen)
                history.append({"step": step, "training": training, "validation": validation, "kept": []})
                recent.clear()
        network.load_state_dict(average.module.state_dict())
        return history

    def _validation_batches(self) -> list[dict[str, Tensor]]:
        """For the first fold alone, whose losses are the ones shown."""
        if self.number or not len(self.prepared.steps("validate")):
            return []
        samples = ContextTargetSampler(self.prepared, self.plan.metadata, "validate", self.number)
        return [
            as_tensors(samples(2 * _BATCH, self.random, gauged=n > 0), self.device) for n in range(_CHECKED_BATCHES)
        ]

    @torch.no_grad()
    def _validate(self, network: nn.Module, batches: list[dict[str, Tensor]]) -> dict[str, float]:
        assert isinstance(network, NeuralProcess)
        losses = [network_losses(network, batch, self.transform)["marginals"].item() for batch in batches]
        return {"marginals": float(np.mean(losses))} if losses else {}


def train_fold(task: tuple[MarginalsPlan, int]) -> None:
    """Train the fold with this number, and save it in the model's folder."""
    plan, number = task
    trainer = _FoldTrainer(plan, number)
    fold = new_fold(plan.metadata).to(trainer.device)
    trainer.fit_kriging(fold)
    trainer.grow_forests(fold)
    history = trainer.fit_network(fold.network)
    Checkpoint(plan.metadata, {"best": fold.state_dict()}, {"history": history}).save(fold_url(plan.output, number))
