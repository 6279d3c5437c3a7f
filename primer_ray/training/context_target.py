"""Samples for the marginals: neighbouring gauges in random order, of which the first are context for the rest."""

from functools import lru_cache

import numpy as np

from primer_ray.conditional.features import scaled_steps, without_step
from primer_ray.data.prepared import FITTING_ROLES, Prepared
from primer_ray.model.metadata import ModelMetadata
from primer_ray.model.presets import NEIGHBOURHOOD
from primer_ray.model.site_features import SiteFeatures
from primer_ray.training.batches import Batch, corner_around

_FEATURES_KEPT = 4096  # steps, of 21 kB each

# Shares of the samples that go without some evidence, so that one model serves whatever a user has.
_WITHOUT_GAUGES = 0.25
_WITHOUT_BACKGROUND = 0.06
_WITHOUT_NAME = 0.1  # the background is then a product that the model never saw, as a forecast is
_WITHOUT_STEP_BEFORE, _WITHOUT_STEP_AFTER = (0, 0.2), (0.05, 0.25)  # ranges of one number, so mostly both go
_ALL_PRODUCTS, _ONE_PRODUCT = 0.35, 0.55  # the rest get any set of them

# The same weather, heavier or lighter and a few weeks off, is a new sample. These are standard deviations.
_STORM_SCALING = 0.3  # of the logarithm of all the rain
_BACKGROUND_SCALING = 0.2  # of that of each step of the background, besides
_DAYS_OFF = 20
# Noise on the static features, in their own deviations, over the number of stations. However long its record, a
# station is one example of what terrain does, and nine features can fit ten stations by chance.
_STATIC_NOISE, _MOST_STATIC_NOISE = 8, 0.5


class ContextTargetSampler:
    """Random samples of one period, never of a test station.

    Args:
        fold: In training, this fold's stations are never targets. In validation, only they are.
    """

    def __init__(self, prepared: Prepared, metadata: ModelMetadata, period: str, fold: int | None = None) -> None:
        self.prepared, self.metadata, self.period = prepared, metadata, period
        self._steps, names = prepared.steps(period), metadata.names("gauges")
        self._sites = SiteFeatures(metadata, [prepared.static(name) for name in metadata.static])
        self._positions = {name: prepared.positions(name) for name in names}
        self._places = {name: self._sites.of_place(self._positions[name], prepared.heights(name)) for name in names}
        self._columns = {name: prepared.stations(name, FITTING_ROLES).index.to_numpy() for name in names}
        self._assimilated = {name: len(prepared.stations(name, ["assimilate"])) for name in names}
        self._targets = {name: metadata.targets(len(self._columns[name]), fold, period) for name in names}
        self._nearest = lru_cache(maxsize=_FEATURES_KEPT)(self._find_nearest)
        self._features = lru_cache(maxsize=_FEATURES_KEPT)(self._find_features)

    def __call__(
        self,
        count: int,
        random: np.random.Generator,
        shared: np.random.Generator | None = None,
        *,
        without_gauges: float = _WITHOUT_GAUGES,
        prefer_wet: bool = True,
    ) -> Batch:
        """A batch of `count` steps.

        Args:
            shared: The same in all workers. It decides the work in a step, so that none waits for another.
            without_gauges: The share of the samples whose context is blank.
            prefer_wet: Draw wet steps more often. The batch's `weight` then undoes the preference.
        """
        shared = shared or random
        totals = np.array([len(position) for position in self._positions.values()])
        name = str(shared.choice(list(self._positions), p=totals / totals.sum()))
        size, total = int(np.clip(totals.max(), 2, NEIGHBOURHOOD)), len(self._positions[name])
        real = min(size, total)  # a smaller network is padded in front with repeats, which are blank
        share = self._context_share(name, shared) if without_gauges < 1 else 0
        context = min(size - real + max(round(share * real), 1), size - 1)
        steps, rain, weights = self._draw_steps(name, count, random, prefer_wet)

        centres = random.integers(total, size=count)
        hubs = (centres if total > size else 0 * centres).tolist()  # where all gauges fit, they are one neighbourhood
        order = np.stack([np.resize(random.permutation(real), size) for _ in hubs])
        chosen = np.stack([self._nearest(name, hub)[own] for hub, own in zip(hubs, order, strict=True)])
        readings = self.metadata.transform.forward(np.take_along_axis(rain, chosen, 1))
        readings[:, : size - real] = np.nan
        readings[random.random(count) < without_gauges, :context] = np.nan
        readings[:, context:][~self._targets[name][chosen[:, context:]]] = np.nan

        products, present = self._sites.blank(count, size), np.zeros((count, self._sites.products), bool)
        for sample, (hub, step, own) in enumerate(zip(hubs, steps, order, strict=True)):
            for number, features in self._background(name, hub, step, random).items():
                products[sample, number], present[sample, number] = features[own], True
        times, place = self.prepared.times[steps], self._places[name][chosen]
        if self.period == "train":
            normal = self.metadata.transform.power * random.standard_normal((count, 4), np.float32)
            storm = np.exp(_STORM_SCALING * normal[:, :1])
            factors = storm * np.exp(_BACKGROUND_SCALING * normal[:, 1:])
            readings, products = readings * storm, scaled_steps(products, factors[:, None, None])
            times = times + random.normal(0, _DAYS_OFF, count).round().astype("timedelta64[D]")
            noise = min(_STATIC_NOISE / total, _MOST_STATIC_NOISE)
            place = place + noise * random.standard_normal(place.shape, np.float32)
        features, shares = self._sites.joined(products, present, place)
        return {
            "readings": readings,
            "position": self._positions[name][chosen],
            "features": features,
            "products": shares,
            "calendar": np.stack([self.metadata.calendar(time) for time in times]),
            "around": corner_around(self.metadata, self._positions[name][centres]),
            # More context leaves smaller errors; and the loss is a mean over all targets, those left blank too.
            "weight": weights * min(real / (size - context), 3) / 1.5 / float(self._targets[name].mean()),
            "context": np.array(context),
        }

    def _context_share(self, name: str, random: np.random.Generator) -> float:
        """Half the time about as many as the roles assimilate; else nearly all, or any other number."""
        kind = random.random()
        if kind < 0.5:
            usual = min(self._assimilated[name] / len(self._positions[name]), 0.8)
            return min(usual * random.uniform(0.7, 1.3), 0.9)
        return random.uniform(0.6, 0.9) if kind < 0.8 else random.uniform(0.1, 0.75) ** 2

    def _draw_steps(
        self, name: str, count: int, random: np.random.Generator, prefer_wet: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Steps with readings, the readings, and weights. Wet steps decide the score, so they may be preferred."""
        steps = random.choice(self._steps, 4 * count)
        rain = self.prepared.values(name, steps)[:, self._columns[name]]
        known = np.isfinite(rain).sum(1)
        mean = np.nansum(rain, 1) / np.maximum(known, 1) / self.metadata.transform.scale
        appeal = np.where(known > 0, 0.15 + prefer_wet * mean**0.7, 1e-6)
        chosen = random.choice(len(steps), count, p=appeal / appeal.sum())
        return steps[chosen], rain[chosen], (appeal.mean() / appeal[chosen]).astype(np.float32)

    def _background(self, name: str, hub: int, step: int, random: np.random.Generator) -> dict[int, np.ndarray]:
        """The features of some of the products, by their numbers."""
        grids, (absent, beside, unnamed, kind) = self.metadata.names("grid"), random.random(4)
        if not grids or absent < _WITHOUT_BACKGROUND:
            return {}
        count = len(grids) if kind < _ALL_PRODUCTS else 1
        if kind > _ALL_PRODUCTS + _ONE_PRODUCT:
            count = int(random.integers(len(grids))) + 1
        found = {}
        for index in random.permutation(len(grids))[:count].tolist():
            if (features := self._features(name, hub, grids[index], step)) is None:
                continue
            for side, (low, high) in ((0, _WITHOUT_STEP_BEFORE), (2, _WITHOUT_STEP_AFTER)):
                if low <= beside < high:
                    features = without_step(features, side)
            found[0 if count == 1 and unnamed < _WITHOUT_NAME else index + 1] = features
        return found

    def _find_nearest(self, name: str, hub: int) -> np.ndarray:
        position = self._positions[name]
        return np.argsort(np.square(position - position[hub]).sum(1), kind="stable")[:NEIGHBOURHOOD]

    def _find_features(self, name: str, hub: int, grid: str, step: int) -> np.ndarray | None:
        rain = self.prepared.around(grid, step, self.period)
        if np.isnan(rain[1]).all():
            return None
        return self._sites.of_product(grid, rain, self._positions[name][self._nearest(name, hub)])
