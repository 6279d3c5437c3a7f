"""Training samples, as arrays of fixed shape. Each batch follows from its seed alone, and needs no torch."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from primer_ray.data.context import AMOUNTS, FEATURES, background_features
from primer_ray.data.prepared import FITTING_ROLES, Prepared
from primer_ray.training.card import Card
from primer_ray.training.survey import station_positions

Batch: TypeAlias = dict[str, np.ndarray]

NEIGHBOURHOOD = 256  # gauges that the margins see at once
_TRIES = 200


def cell_means(cells: np.ndarray, readings: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The mean reading in each cell, (row, column), NaN where there is no gauge. Nothing is interpolated."""
    inside = np.isfinite(readings) & (cells >= 0).all(1) & (cells < shape).all(1)
    flat = np.ravel_multi_index(tuple(cells[inside].T), shape)
    total, count = (np.bincount(flat, weight, shape[0] * shape[1]) for weight in (readings[inside], None))
    return np.where(count > 0, total / np.maximum(count, 1), np.nan).reshape(shape).astype(np.float32)


def stacked(samples: list[Batch]) -> Batch:
    return {key: np.stack([sample[key] for sample in samples]) for key in samples[0]}


@dataclass(frozen=True)
class Samples:
    """Random samples of one period, never of a test station."""

    prepared: Prepared
    card: Card
    period: str

    @cached_property
    def _steps(self) -> np.ndarray:
        return self.prepared.steps(self.period)

    @cached_property
    def _positions(self) -> dict[str, np.ndarray]:
        return {name: station_positions(self.prepared, name) for name in self.card.names("gauges")}

    @cached_property
    def _columns(self) -> dict[str, np.ndarray]:
        return {name: self.prepared.stations(name, FITTING_ROLES).index.to_numpy() for name in self._positions}

    @cached_property
    def _assimilated(self) -> dict[str, int]:
        return {name: len(self.prepared.stations(name, ["assimilate"])) for name in self._positions}

    @property
    def _window(self) -> tuple[int, int]:
        domain, side = self.card.domain, self.card.preset.window
        return min(domain.rows, side), min(domain.columns, side)

    def _corner(self, centre: np.ndarray) -> np.ndarray:
        window = np.array(self._window)
        return np.clip(centre.astype(int) - window // 2, 0, self.card.domain.shape - window)

    def _readings(self, name: str, steps: np.ndarray) -> np.ndarray:
        return self.prepared.values(name, steps)[:, self._columns[name]]

    def fields(self, names: list[str], random: np.random.Generator) -> Batch:
        """For the prior: a window of each named source, standardised, NaN where it has no point."""
        return stacked([_first(lambda name=name: self._field(name, random)) for name in names])  # type: ignore[misc]

    def _field(self, name: str, random: np.random.Generator) -> tuple[Batch, bool]:
        step = random.choice(self._steps, 1)
        if name in self._positions:
            position = self._positions[name]
            corner = self._corner(random.choice(position))
            rain = cell_means(position.astype(int) - corner, self._readings(name, step)[0], self._window)
        else:
            corner = self._corner(random.integers(self.card.domain.shape))
            rain = self._grid_window(name, step, corner, random)
        sample = {"field": self.card.transform.standard(rain), "corner": corner}
        return sample | {"source": np.array(self.card.label(name))}, bool(np.isfinite(rain).any())

    def _grid_window(self, name: str, step: np.ndarray, corner: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """One point for each of the source's own cells, at a random place within it."""
        holders = self.prepared.holders(name)
        rows, columns = (axis[a : a + n] for axis, a, n in zip(holders, corner, self._window, strict=True))
        rain = self.prepared.values(name, step)[0][rows[:, None], columns]
        keep = (rows[:, None] >= 0) & (columns >= 0)
        if self.prepared.manifest.sources[name].coarse:
            keep &= _one_of_each(rows, random)[:, None] & _one_of_each(columns, random)
        elif self.period == "train" and random.random() < 0.25:
            # Thinned grids show the network how a sparse set of points relates to a full one.
            keep &= random.random(rain.shape) < random.uniform(0.2, 1)
        return np.where(keep, rain, np.nan)

    def neighbourhoods(self, count: int, random: np.random.Generator) -> Batch:
        """For the margins: nearby gauges in random order, of which the first `given` are evidence for the rest."""
        sizes = np.array([len(position) for position in self._positions.values()])
        name = str(random.choice(list(self._positions), p=sizes / sizes.sum()))
        size, total = int(np.clip(sizes.max(), 2, NEIGHBOURHOOD)), len(self._positions[name])
        share = min(self._assimilated[name] / total, 0.7) * random.uniform(0.6, 1.4)
        if random.random() < 0.3:  # so that any other number of gauges works too
            share = random.uniform(0.1, 0.92) ** 2
        given = int(np.clip(round(min(share, 0.85) * min(size, total)), 1, size - 1))
        steps, weights = self._wet_steps(name, count, random)
        samples = [self._neighbourhood(name, step, size, given, random) for step in steps]
        return stacked(samples) | {"weight": weights, "given": np.array(given)}

    def _wet_steps(self, name: str, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Wet steps decide the score, so they are drawn more often, with weights that undo the preference."""
        steps = random.choice(self._steps, 4 * count)
        readings = self._readings(name, steps)
        known = np.isfinite(readings).sum(1)
        mean = np.nansum(readings, 1) / np.maximum(known, 1) / self.card.transform.scale
        appeal = np.where(known > 0, 0.15 + mean**0.7, 1e-6)
        chosen = random.choice(len(steps), count, p=appeal / appeal.sum())
        return steps[chosen], (appeal.mean() / appeal[chosen]).astype(np.float32)

    def _neighbourhood(self, name: str, step: int, size: int, given: int, random: np.random.Generator) -> Batch:
        centre = random.choice(self._positions[name])
        nearest = np.argsort(np.square(self._positions[name] - centre).sum(1), kind="stable")[:size]
        chosen = np.resize(random.permutation(nearest), size)
        position = self._positions[name][chosen]
        roots = self.card.transform.root(self._readings(name, np.array([step]))[0, chosen])
        roots[: size - len(nearest)] = np.nan  # a small network is padded with repeats, which must not count
        if random.random() < 0.25:
            roots[:given] = np.nan
        features, label = self._background(step, position.astype(int), random)
        if self.period == "train":  # the same weather, heavier or lighter, is a new sample
            factor = np.exp(0.3 * self.card.transform.power * random.standard_normal())
            roots *= factor
            features[:, :AMOUNTS] *= factor
        return {
            "roots": roots,
            "position": position,
            "features": features,
            "background": np.array(label),
            "calendar": self.card.calendar(self.prepared.times[step]),
            "around": self._corner(centre),
        }

    def _background(self, step: int, cells: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, int]:
        """Now and then the background goes without its name, without a step on either side, or altogether."""
        grids = self.card.names("grid")
        if not grids or random.random() < 0.06:
            return np.zeros((len(cells), FEATURES), np.float32), 0
        name = str(random.choice(grids))
        fields = self.prepared.around(name, step, self.period)
        fields[[[], [0], [2], [0, 2]][random.choice(4, p=[0.75, 0.05, 0.05, 0.15])]] = np.nan
        roots = self.card.transform.root(fields * self.card.gain[name])
        return background_features(roots, *cells.T), self.card.background_label(name) * (random.random() > 0.1)


def _one_of_each(holders: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """True at one random place in each run of equal values."""
    _, first, length = np.unique(holders, return_index=True, return_counts=True)
    return np.isin(np.arange(len(holders)), first + random.integers(length))


def _first(draw: Callable[[], tuple[Batch, bool]]) -> Batch:
    """Draw again past gaps in the record. A sample that is still empty counts for nothing in the loss."""
    for _ in range(_TRIES):
        sample, usable = draw()
        if usable:
            break
    return sample
