"""Samples for the marginals: neighbouring gauges in random order, of which the first are context for the rest."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np

from primer_ray.data.prepared import FITTING_ROLES, Prepared
from primer_ray.model.metadata import ModelMetadata
from primer_ray.model.presets import NEIGHBOURHOOD
from primer_ray.model.site_features import SiteFeatures
from primer_ray.training.augmentation import Drawn, as_batch, some_products, wet_first
from primer_ray.training.batches import Batch, corner_around

_FEATURES_KEPT = 4096  # steps, of 21 kB each


class ContextTargetSampler:
    """Random samples of one period, never of a test station.

    Args:
        fold: In training, this fold's stations are never targets. In validation, only they are.
    """

    def __init__(self, prepared: Prepared, metadata: ModelMetadata, period: str, fold: int | None = None) -> None:
        self.prepared, self.metadata, self.period = prepared, metadata, period
        self.steps, names = prepared.steps(period), metadata.names("gauges")
        self.sites = SiteFeatures(metadata, [prepared.static(name) for name in metadata.static])
        self.positions = {name: prepared.positions(name) for name in names}
        self.places = {name: self.sites.of_place(self.positions[name], prepared.heights(name)) for name in names}
        self._columns = {name: prepared.stations(name, FITTING_ROLES).index.to_numpy() for name in names}
        self._assimilated = {name: len(prepared.stations(name, ["assimilate"])) for name in names}
        self._targets = {name: metadata.targets(len(self._columns[name]), fold, period) for name in names}
        self._nearest = lru_cache(maxsize=_FEATURES_KEPT)(self._find_nearest)
        self._features = lru_cache(maxsize=_FEATURES_KEPT)(self._find_features)

    def __call__(
        self,
        count: int | Callable[[int], int],
        random: np.random.Generator,
        shared: np.random.Generator | None = None,
        *,
        gauged: bool = True,
        most_targets: int = NEIGHBOURHOOD,
        prefer_wet: bool = True,
    ) -> Batch:
        """A batch of steps. Without a limit on the targets, all batches have the same number of sites.

        Args:
            count: How many steps; or a function that gives this from the number of sites in each.
            shared: The same in all workers. It decides the work in a step, so that none waits for another.
            gauged: If not, the context is one blank gauge.
            prefer_wet: Draw wet steps more often. The batch's `weight` then undoes the preference.
        """
        shared = shared or random
        totals = np.array([len(position) for position in self.positions.values()])
        name = str(shared.choice(list(self.positions), p=totals / totals.sum()))
        size, total = int(np.clip(totals.max(), 1, NEIGHBOURHOOD)) + 1, len(self.positions[name])
        real = min(size - 1, total)  # in front of these stand blank repeats: one, or more in a smaller network
        given = min(max(round(self.context_share(name, shared) * real), 1), real - 1) if gauged else 0
        context, targets = size - real + given, min(real - given, most_targets)
        count = count if isinstance(count, int) else count(context + targets)
        steps, rain, weights = self._draw_steps(name, count, random, prefer_wet)

        centres = random.integers(total, size=count)
        hubs = (centres if total > real else 0 * centres).tolist()  # where all gauges fit, they are one neighbourhood
        nearest, order = np.stack([self._nearest(name, hub) for hub in hubs]), random.random((count, real)).argsort(1)
        barred = ~self._targets[name][np.take_along_axis(nearest, order[:, given:], 1)]
        wanted = np.take_along_axis(order[:, given:], barred.argsort(1, kind="stable")[:, :targets], 1)
        order = np.concatenate([order[:, :1].repeat(size - real, 1), order[:, :given], wanted], 1)
        chosen = np.take_along_axis(nearest, order, 1)
        rain, scored = np.take_along_axis(rain, chosen, 1), self._targets[name][chosen[:, context:]]
        rain[:, : size - real], rain[:, context:][~scored] = np.nan, np.nan

        grids, backgrounds = self.metadata.names("grid"), []
        for hub, step, own in zip(hubs, steps.tolist(), order, strict=True):
            read = partial(self._features_at, name, hub, step, own)
            backgrounds.append(some_products(self.metadata, grids, read, random))
        drawn = Drawn(steps, self.positions[name][chosen], rain, backgrounds, self.places[name][chosen], total)
        return as_batch(drawn, self.prepared, self.sites, random, self.period == "train") | {
            "around": corner_around(self.metadata, self.positions[name][centres]),
            # More context leaves smaller errors; and the loss is a mean over all targets, those left blank too.
            "weight": weights * min(real / (real - given), 3) / 1.5 / max(float(scored.mean()), 1 / targets),
            "context": np.array(context),
        }

    def context_share(self, name: str, random: np.random.Generator) -> float:
        """Half the time about as many as the roles assimilate; else nearly all, or any other number."""
        kind = random.random()
        if kind < 0.5:
            usual = min(self._assimilated[name] / len(self.positions[name]), 0.8)
            return min(usual * random.uniform(0.7, 1.3), 0.9)
        return random.uniform(0.6, 0.9) if kind < 0.8 else random.uniform(0.1, 0.75) ** 2

    def readings(self, name: str, steps: Sequence[int] | np.ndarray) -> np.ndarray:
        """(step, station), in mm."""
        return self.prepared.values(name, np.asarray(steps))[:, self._columns[name]]

    def _draw_steps(
        self, name: str, count: int, random: np.random.Generator, prefer_wet: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Steps with readings, the readings, and weights."""
        steps = random.choice(self.steps, 4 * count)
        rain = self.readings(name, steps)
        chosen, weights = wet_first(rain / self.metadata.transform.scale, count, random, prefer_wet)
        return steps[chosen], rain[chosen], weights

    def _find_nearest(self, name: str, hub: int) -> np.ndarray:
        position = self.positions[name]
        return np.argsort(np.square(position - position[hub]).sum(1), kind="stable")[:NEIGHBOURHOOD]

    def _features_at(self, name: str, hub: int, step: int, stations: np.ndarray, grid: str) -> np.ndarray | None:
        features = self._features(name, hub, grid, step)
        return None if features is None else features[stations]

    def _find_features(self, name: str, hub: int, grid: str, step: int) -> np.ndarray | None:
        rain = self.prepared.around(grid, step, self.period)
        if np.isnan(rain[1]).all():
            return None
        return self.sites.of_product(grid, rain, self.positions[name][self._nearest(name, hub)])
