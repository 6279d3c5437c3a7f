"""The validation period as the fits see it: some steps, gauges to assimilate, and other gauges to score at."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from primer_ray.conditional.quantile_function import quadrature
from primer_ray.data.prepared import FITTING_ROLES, Prepared
from primer_ray.ensemble.evidence import Evidence, Places, evidence_at
from primer_ray.model.metadata import ModelMetadata

_MOST_TARGETS = 300
_RUN = 20  # consecutive steps in a block, so that persistence can be seen
_MOST_ASSIMILATED = 0.8  # of the stations, so that some are left to score at
_MARGIN = 4  # cells around the targets that are drawn with them
_FULL_EFFORT = 900  # steps of stage 2


@dataclass(frozen=True)
class ValidationSet:
    """A split of the stations that are not for testing.

    Attributes:
        context: Positions in the store of the stations that are assimilated, and `targets`, of those scored.
        places: Where the targets stand.
        effort: Below 1 for a preset that trains so briefly that a full fit would take longer than its training.
    """

    prepared: Prepared
    gauges: str
    context: np.ndarray
    targets: np.ndarray
    places: Places
    effort: float

    @classmethod
    def of(cls, prepared: Prepared, metadata: ModelMetadata, assimilating: bool) -> "ValidationSet":
        """For fits that draw whole fields: the targets all lie within one window of the prior's network."""
        position = prepared.positions(metadata.prior)
        order = np.random.default_rng(0).permutation(len(position))
        context, rest = np.split(order, [_assimilated(prepared, metadata.prior) if assimilating else 0])
        centre = position[rest[np.argmin(np.abs(position[rest] - np.median(position, 0)).max(1))]]
        near = np.abs(position[rest] - centre).max(1) < metadata.preset.window / 2
        return cls._split(prepared, metadata, context, rest[near])

    @classmethod
    def of_fold(cls, prepared: Prepared, metadata: ModelMetadata, assimilating: bool, fold: int) -> "ValidationSet":
        """For fits of the marginals: the targets are the stations that this fold never learned to predict."""
        count = len(prepared.positions(metadata.prior))
        held_out, order = metadata.targets(count, fold, "validate"), np.random.default_rng(fold).permutation(count)
        if held_out.all():  # too few stations to have held any out: each in turn is scored
            held_out = np.arange(count) == fold % count
        context = order[~held_out[order]][: _assimilated(prepared, metadata.prior) if assimilating else 0]
        return cls._split(prepared, metadata, context, order[held_out[order]])

    @classmethod
    def _split(
        cls, prepared: Prepared, metadata: ModelMetadata, context: np.ndarray, targets: np.ndarray
    ) -> "ValidationSet":
        gauges, targets = metadata.prior, targets[:_MOST_TARGETS]
        stored, effort = prepared.stored_at(gauges), metadata.preset.steps[1]
        places = Places.of_stations(prepared, gauges)[targets]
        return cls(prepared, gauges, stored[context], stored[targets], places, min(effort / _FULL_EFFORT, 1))

    @property
    def surroundings(self) -> np.ndarray:
        """A mask of the cells around the targets: drawing more would cost time and tell nothing."""
        mask, cells = np.zeros(self.prepared.domain.shape, bool), self.places.cells
        low, high = (cells.min(0) - _MARGIN).clip(min=0), cells.max(0) + _MARGIN + 1
        mask[low[0] : high[0], low[1] : high[1]] = True
        return mask

    def observed(self, steps: np.ndarray) -> np.ndarray:
        """The targets' readings, (step, station)."""
        return np.stack([self.prepared.values(self.gauges, step[None])[0, self.targets] for step in steps])

    def runs(self, most: int) -> np.ndarray:
        """Up to `most` validation steps, in blocks spread over the period."""
        steps = self.prepared.steps("validate")
        if len(steps) <= most:
            return steps
        firsts = np.linspace(0, len(steps) - _RUN, max(most // _RUN, 1)).astype(int)
        return np.unique(steps[firsts[:, None] + np.arange(min(_RUN, most))])

    def weighted_steps(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """A few steps that stand for the period: more of the wet ones, with weights that undo the preference."""
        steps = self.runs(2000)
        rain = self.observed(steps)
        wetness = np.nansum(rain, 1) / np.isfinite(rain).sum(1).clip(min=1)
        order = np.argsort(wetness, kind="stable")
        appeal = np.sqrt(wetness[order] + 0.02 * wetness.mean() + 1e-9)
        picks, times = np.unique(
            np.searchsorted(np.cumsum(appeal) / appeal.sum(), (np.arange(count) + 0.5) / count),
            return_counts=True,
        )
        return steps[order[picks]], times / appeal[picks]

    def evidence(self, step: int, backgrounds: Sequence[str]) -> Evidence:
        return evidence_at(self.prepared, step, backgrounds, self.gauges, self.context.tolist(), "validate")


def _assimilated(prepared: Prepared, gauges: str) -> int:
    """As many stations as the roles assimilate, as long as some are left."""
    roles = prepared.stations(gauges, FITTING_ROLES)["role"]
    return min((roles == "assimilate").sum() or len(roles) // 2, int(_MOST_ASSIMILATED * len(roles)))


def usual_backgrounds(metadata: ModelMetadata) -> list[tuple[str, ...]]:
    """The backgrounds that ensembles are likely to have: each grid alone, and all together."""
    grids = tuple(metadata.names("grid"))
    return list(dict.fromkeys([*((name,) for name in grids), grids]))


def quantile_crps(rain: Tensor, observed: Tensor) -> Tensor:
    """From the quantiles at the nodes of `quadrature`, (node, case): twice the mean pinball loss."""
    _, levels, weights = quadrature(len(rain))
    return 2 * weights @ (levels * (observed - rain) + (rain - observed).relu())
