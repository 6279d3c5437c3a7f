"""Samples for the marginals: neighbouring gauges in random order, of which the first are evidence for the rest."""

from functools import lru_cache

import numpy as np

from primer_ray.conditional.features import FEATURES, background_features, scaled_steps, without_step
from primer_ray.data.prepared import FITTING_ROLES, Prepared
from primer_ray.model.metadata import ModelMetadata
from primer_ray.model.presets import NEIGHBOURHOOD
from primer_ray.training.batches import Batch, corner_around

_FEATURES_KEPT = 4096  # steps, of 21 kB each


class ContextTargetSampler:
    """Random samples of one period, never of a test station."""

    def __init__(self, prepared: Prepared, metadata: ModelMetadata, period: str) -> None:
        self.prepared, self.metadata, self.period = prepared, metadata, period
        self._steps, names = prepared.steps(period), metadata.names("gauges")
        self._positions = {name: prepared.positions(name) for name in names}
        self._columns = {name: prepared.stations(name, FITTING_ROLES).index.to_numpy() for name in names}
        self._assimilated = {name: len(prepared.stations(name, ["assimilate"])) for name in names}
        self._nearest = lru_cache(maxsize=_FEATURES_KEPT)(self._find_nearest)
        self._features = lru_cache(maxsize=_FEATURES_KEPT)(self._find_features)

    def __call__(self, count: int, random: np.random.Generator, shared: np.random.Generator) -> Batch:
        """`shared` is the same in all workers. It decides the work in a step, so that none waits for another."""
        totals = np.array([len(position) for position in self._positions.values()])
        name = str(shared.choice(list(self._positions), p=totals / totals.sum()))
        size, total = int(np.clip(totals.max(), 2, NEIGHBOURHOOD)), len(self._positions[name])
        real = min(size, total)  # a smaller network is padded in front with repeats, which are blank
        given = min(size - real + max(round(self._share_given(name, shared) * real), 1), size - 1)
        steps, readings, weights = self._wet_steps(name, count, random)

        centres = random.integers(total, size=count)
        hubs = (centres if total > size else 0 * centres).tolist()  # where all gauges fit, they are one neighbourhood
        order = np.stack([np.resize(random.permutation(real), size) for _ in hubs])
        chosen = np.stack([self._nearest(name, hub)[own] for hub, own in zip(hubs, order, strict=True)])
        transformed = self.metadata.transform.forward(np.take_along_axis(readings, chosen, 1))
        transformed[:, : size - real] = np.nan
        transformed[random.random(count) < 0.25, :given] = np.nan
        seen, labels = zip(*(self._background(name, *at, random) for at in zip(hubs, steps, strict=True)), strict=True)
        features, times = np.stack([one[own] for one, own in zip(seen, order, strict=True)]), self.prepared.times[steps]
        if self.period == "train":  # the same weather, heavier or lighter and a few weeks off, is a new sample
            normal = self.metadata.transform.power * random.standard_normal((count, 4), np.float32)
            factor = np.exp(0.3 * normal[:, :1])
            transformed, features = (
                transformed * factor,
                scaled_steps(features, (factor * np.exp(0.2 * normal[:, 1:]))[:, None]),
            )
            times = times + random.normal(0, 20, count).round().astype("timedelta64[D]")
        return {
            "transformed": transformed,
            "position": self._positions[name][chosen],
            "features": features,
            "background": np.array(labels),
            "calendar": np.stack([self.metadata.calendar(time) for time in times]),
            "around": corner_around(self.metadata, self._positions[name][centres]),
            "weight": weights * min(real / (size - given), 3) / 1.5,  # more evidence leaves smaller errors
            "given": np.array(given),
        }

    def _share_given(self, name: str, random: np.random.Generator) -> float:
        """Half the time about as many as the roles assimilate; else nearly all, or any other number."""
        kind = random.random()
        if kind < 0.5:
            usual = min(self._assimilated[name] / len(self._positions[name]), 0.7)
            return min(usual * random.uniform(0.6, 1.4), 0.85)
        return random.uniform(0.55, 0.85) if kind < 0.75 else random.uniform(0.1, 0.75) ** 2

    def _wet_steps(self, name: str, count: int, random: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Wet steps decide the score, so they are drawn more often, with weights that undo the preference."""
        steps = random.choice(self._steps, 4 * count)
        readings = self.prepared.values(name, steps)[:, self._columns[name]]
        known = np.isfinite(readings).sum(1)
        mean = np.nansum(readings, 1) / np.maximum(known, 1) / self.metadata.transform.scale
        appeal = np.where(known > 0, 0.15 + mean**0.7, 1e-6)
        chosen = random.choice(len(steps), count, p=appeal / appeal.sum())
        return steps[chosen], readings[chosen], (appeal.mean() / appeal[chosen]).astype(np.float32)

    def _background(self, name: str, hub: int, step: int, random: np.random.Generator) -> tuple[np.ndarray, int]:
        """Now and then the background goes without its name, without a step on either side, or altogether."""
        grids, (absent, alone, unnamed) = self.metadata.names("grid"), random.random(3)
        if not grids or absent < 0.06:
            return np.zeros((len(self._nearest(name, hub)), FEATURES), np.float32), 0
        grid = grids[random.integers(len(grids))]
        features = self._features(name, hub, grid, step)
        if alone < 0.2:
            features = without_step(features, 0)
        if 0.05 < alone < 0.25:
            features = without_step(features, 2)
        return features, self.metadata.background_label(grid) * (unnamed > 0.1)

    def _find_nearest(self, name: str, hub: int) -> np.ndarray:
        position = self._positions[name]
        return np.argsort(np.square(position - position[hub]).sum(1), kind="stable")[:NEIGHBOURHOOD]

    def _find_features(self, name: str, hub: int, grid: str, step: int) -> np.ndarray:
        transformed = self.metadata.transform.forward(
            self.prepared.around(grid, step, self.period) * self.metadata.gain[grid]
        )
        return background_features(transformed, *self._positions[name][self._nearest(name, hub)].astype(int).T)
