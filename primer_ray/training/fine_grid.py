"""Samples whose targets are the cells of a fine grid, such as a radar's: whole fields, which gauges never show.

The background is the coarser products or, where there are none, a degraded copy of the fine grid. The context is
the gauges around. The fine grid's amounts are first scaled to the gauges'.
"""

from functools import lru_cache

import numpy as np
from scipy import ndimage

from primer_ray.model.presets import NEIGHBOURHOOD
from primer_ray.training.augmentation import Drawn, as_batch, some_products, wet_first
from primer_ray.training.batches import Batch, corner_around
from primer_ray.training.context_target import ContextTargetSampler

_PATCH = 7  # cells along the side of the patch in which the first targets lie, to show how neighbours vary together
_CANDIDATES = 3  # windows that are looked at for each one drawn
_SITES_KEPT = 1_000_000  # whose features are kept, at 100 bytes each
_BLOCK = 4  # cells along the side of a degraded copy's own
_DEGRADED_ERROR = 0.5  # deviation of the logarithm of its error, which is smooth over a few of those


def degraded(rain: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Fields (step, row, column) as a coarse product might see them: displaced, in blocks, and off in amount."""
    rows, columns = rain.shape[1:]
    moved = ndimage.shift(rain, (0, *random.integers(-_BLOCK // 2, _BLOCK // 2 + 1, 2)), order=0, mode="nearest")
    padded = np.pad(moved, ((0, 0), (0, -rows % _BLOCK), (0, -columns % _BLOCK)), constant_values=np.nan)
    blocks = padded.reshape(len(rain), -1, _BLOCK, padded.shape[2] // _BLOCK, _BLOCK)
    known = np.isfinite(blocks).sum((2, 4))
    means = np.where(known > 0, np.nansum(blocks, (2, 4)) / known.clip(min=1), np.nan)
    # Smoothing white noise over one cell leaves it a deviation of 1 / √(4π).
    error = ndimage.gaussian_filter(random.standard_normal(means.shape[1:]), 1) * np.sqrt(4 * np.pi)
    wrong = means * np.exp(_DEGRADED_ERROR * error - _DEGRADED_ERROR**2 / 2)
    return wrong.repeat(_BLOCK, 1).repeat(_BLOCK, 2)[:, :rows, :columns].astype(np.float32)


class FineGridSampler:
    """Random windows of the model's `fine_grid`, in the period of the sampler of gauges that it is built on."""

    def __init__(self, gauges: ContextTargetSampler) -> None:
        assert gauges.metadata.fine_grid
        self._gauges, self._prepared, self._metadata = gauges, gauges.prepared, gauges.metadata
        self._name, self._network = gauges.metadata.fine_grid, gauges.metadata.prior
        self._cells = np.argwhere(np.ones(self._metadata.window, bool))
        self._slots = min(len(gauges.positions[self._network]), NEIGHBOURHOOD)
        kept = lru_cache(maxsize=_SITES_KEPT // (self._slots + len(self._cells)))
        self._window, self._features = kept(self._find_window), kept(self._find_features)

    def __call__(
        self,
        count: int,
        random: np.random.Generator,
        shared: np.random.Generator | None = None,
        *,
        gauged: bool = True,
        most_targets: int | None = None,
        prefer_wet: bool = True,
    ) -> Batch:
        """A batch like `ContextTargetSampler`'s.

        Args:
            most_targets: By default all the cells of a window are targets, and all batches have the same shape.
        """
        gauges, slots = self._gauges, self._slots
        given = max(round(gauges.context_share(self._network, shared or random) * slots), 1) if gauged else 0
        context = slots if most_targets is None else max(given, 1)
        steps, corners, fields, weights = self._draw_windows(count, random, prefer_wet)

        readings, samples = gauges.readings(self._network, steps), []
        for step, (row, column), field, reading in zip(steps.tolist(), corners.tolist(), fields, readings, strict=True):
            stations, position, place = self._window(row, column)
            chosen = np.r_[random.permutation(slots)[:context], slots + self._some_cells(most_targets, random)]
            rain = np.r_[reading[stations], field][chosen]
            rain[given:context] = np.nan
            samples.append((position[chosen], rain, self._background(step, row, column, chosen, random), place[chosen]))
        positions, rains, backgrounds, places = zip(*samples, strict=True)
        drawn = Drawn(
            steps, np.stack(positions), np.stack(rains), list(backgrounds), np.stack(places), len(self._cells), True
        )
        batch = as_batch(drawn, self._prepared, gauges.sites, random, gauges.period == "train")
        return batch | {"around": corners, "weight": weights, "context": np.array(context)}

    def _draw_windows(self, count: int, random: np.random.Generator, prefer_wet: bool) -> tuple[np.ndarray, ...]:
        """Their steps, corners, rain (window, cell) and weights."""
        metadata, (rows, columns) = self._metadata, self._metadata.window
        steps = random.choice(self._gauges.steps, _CANDIDATES * count)
        corners = corner_around(metadata, random.integers(metadata.domain.shape, size=(len(steps), 2)))
        whole = (self._prepared.values(self._name, step[None])[0] for step in steps)
        fields = np.stack([one[y : y + rows, x : x + columns] for one, (y, x) in zip(whole, corners, strict=True)])
        fields = fields.reshape(len(steps), -1) * np.float32(metadata.gain[self._name])
        chosen, weights = wet_first(fields / metadata.transform.scale, count, random, prefer_wet)
        return steps[chosen], corners[chosen], fields[chosen], weights

    def _find_window(self, *corner: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The stations around a window; and the positions and static features of those and then of its cells."""
        position, centres = self._gauges.positions[self._network], (corner + self._cells + 0.5).astype(np.float32)
        stations = np.argsort(np.abs(position - centres.mean(0)).max(1), kind="stable")[: self._slots]
        places = [self._gauges.places[self._network][stations], self._gauges.sites.of_place(centres, cells=True)]
        return stations, np.concatenate([position[stations], centres]), np.concatenate(places)

    def _some_cells(self, count: int | None, random: np.random.Generator) -> np.ndarray:
        """Half the cells of a patch, and then cells from all over the window."""
        if count is None:
            return np.arange(len(self._cells))
        inside = np.abs(self._cells - random.choice(self._cells)).max(1) <= _PATCH // 2
        first = inside & (random.random(len(inside)) < 0.5)
        return np.argsort(random.random(len(inside)) - first)[:count]

    def _background(
        self, step: int, row: int, column: int, chosen: np.ndarray, random: np.random.Generator
    ) -> dict[int, np.ndarray]:
        def read(grid: str) -> np.ndarray | None:
            features = self._features(grid, step, row, column)
            return None if features is None else features[chosen]

        if self._metadata.coarse:
            return some_products(self._metadata, self._metadata.coarse, read, random)
        rain = self._prepared.around(self._name, step, self._gauges.period) * self._metadata.gain[self._name]
        return {0: self._gauges.sites.of_product(None, degraded(rain, random), self._window(row, column)[1][chosen])}

    def _find_features(self, grid: str, step: int, *corner: int) -> np.ndarray | None:
        rain = self._prepared.around(grid, step, self._gauges.period)
        return None if np.isnan(rain[1]).all() else self._gauges.sites.of_product(grid, rain, self._window(*corner)[1])
