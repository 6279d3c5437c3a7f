"""The validation period as the fits see it: some steps, gauges to assimilate, and other gauges to judge by."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from primer_ray.conditional.quantile_function import quadrature
from primer_ray.data.prepared import FITTING_ROLES, Prepared
from primer_ray.ensemble.evidence import Evidence, evidence_at
from primer_ray.model.metadata import ModelMetadata

_MOST_TARGETS = 300
_RUN = 20  # consecutive steps in a block, so that persistence can be seen


@dataclass(frozen=True)
class ValidationSet:
    """Attributes:
    given: Positions in the store of the stations that are assimilated.
    cells: Where the judging stations stand, (station, 2), all within one window of the network.
    effort: Below 1 for a preset that trains so briefly that a full fit would take longer than its training.
    """

    prepared: Prepared
    gauges: str
    given: np.ndarray
    targets: np.ndarray
    cells: np.ndarray
    effort: float

    @classmethod
    def of(cls, prepared: Prepared, metadata: ModelMetadata, assimilating: bool, fold: int = 0) -> "ValidationSet":
        """As many stations are assimilated as the roles ask for, up to four in five; `fold` picks which."""
        gauges = metadata.prior
        stations, position = prepared.stations(gauges, FITTING_ROLES), prepared.positions(gauges)
        count = min((stations["role"] == "assimilate").sum() or len(stations) // 2, int(0.8 * len(stations)))
        order = np.random.default_rng(0).permutation(len(stations))
        given, rest = np.split(np.roll(order, fold * (len(order) // 5 or 1)), [count if assimilating else 0])
        centre = position[rest[np.argmin(np.abs(position[rest] - np.median(position, 0)).max(1))]]
        targets = rest[np.abs(position[rest] - centre).max(1) < metadata.preset.window / 2][:_MOST_TARGETS]
        return cls(
            prepared,
            gauges,
            stations.index.to_numpy()[given],
            stations.index.to_numpy()[targets],
            position[targets].astype(int),
            min(metadata.preset.steps[1] / 2000, 1),
        )

    @property
    def surroundings(self) -> np.ndarray:
        """A mask of the cells around the judges: drawing more would cost time and tell nothing."""
        mask = np.zeros(self.prepared.domain.shape, bool)
        low, high = (self.cells.min(0) - 4).clip(min=0), self.cells.max(0) + 5
        mask[low[0] : high[0], low[1] : high[1]] = True
        return mask

    def observed(self, steps: np.ndarray) -> np.ndarray:
        """The judges' readings, (step, station)."""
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

    def evidence(self, step: int, background: str | None) -> Evidence:
        return evidence_at(self.prepared, step, background, self.gauges, self.given.tolist(), "validate")


def quantile_crps(rain: Tensor, observed: Tensor) -> Tensor:
    """From the quantiles at the nodes of `quadrature`, (node, case): twice the mean pinball loss."""
    _, levels, weights = quadrature(len(rain))
    return 2 * weights @ (levels * (observed - rain) + (rain - observed).relu())
