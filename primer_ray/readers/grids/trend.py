"""Telling running totals from amounts by their values, for files that do not say which they hold."""

from enum import Enum

import numpy as np

from primer_ray.readers.grids.accumulation import NOTHING, differences
from primer_ray.readers.grids.fields import BLOCK_VALUES, Stack
from primer_ray.readers.grids.units import Unit

_NOISE_MM = 0.1  # packing makes a total seem to fall by up to this much
_ENOUGH = 30  # wet cells; real rain stops or weakens in about half of them from one step to the next
_MAX_BATCHES = 16
_MOST_FALLS = 0.01  # of the wet cells, in values that are plainly running totals
_FEWEST_DECLINES = 0.2  # of the wet cells, in values that are plainly amounts


class Trend(Enum):
    """What values do from one field to the next, where it has rained."""

    RISES = "they never fall: running totals"
    MOSTLY_RISES = "they fall too often for running totals, and too seldom for amounts"
    VARIES = "they fall about as often as they rise: amounts"
    UNSEEN = "too little rain falls to tell"


def _trend(stack: Stack, pairs: np.ndarray, unit: Unit) -> Trend:
    """Over a sample of (earlier, later) pairs of fields, among all their members."""
    fields, members = stack.owners.shape
    stack, pairs = stack.in_turn(), (pairs[:, None] + fields * np.arange(members)[:, None]).reshape(-1, 2)
    size = int(np.clip(BLOCK_VALUES // (len(stack.rows) * len(stack.columns)), 1, 96))
    firsts = np.arange(0, len(pairs), size)
    wet = rises = falls = declines = 0
    for first in firsts[:: -(-len(firsts) // _MAX_BATCHES) or 1]:
        numbers, inverse = np.unique(pairs[first : first + size], return_inverse=True)
        before, after = (stack.load(numbers) * unit.depth)[inverse.reshape(-1, 2).T]
        had_rain = (before > 2 * _NOISE_MM) & (after >= 0)
        wet += had_rain.sum()
        rises += (had_rain & (after > before)).sum()
        falls += (had_rain & (after < before - _NOISE_MM)).sum()
        declines += (had_rain & (after < before - _NOISE_MM / 10)).sum()
        if falls > _MOST_FALLS * wet and (declines >= _FEWEST_DECLINES * wet or 2 * declines > rises):
            return Trend.VARIES
    if falls > _MOST_FALLS * wet:
        return Trend.MOSTLY_RISES if wet >= _ENOUGH else Trend.VARIES
    if wet < _ENOUGH:
        return Trend.UNSEEN
    return Trend.RISES if rises else Trend.VARIES


def _pairs(stack: Stack, origins: np.ndarray, ends: np.ndarray) -> np.ndarray:
    steps = differences(stack.gather("inits"), origins, ends)[0]
    return np.c_[steps.minus, steps.plus][steps.minus != NOTHING]


def trend_within(stack: Stack, origins: np.ndarray, ends: np.ndarray, unit: Unit) -> Trend:
    """The trend among the fields that would share an origin, were they running totals."""
    return _trend(stack, _pairs(stack, origins, ends), unit)


def trend_at_restarts(stack: Stack, origins: np.ndarray, ends: np.ndarray, unit: Unit) -> Trend:
    """The trend from the last field of each origin to the first of the next, within each run of a forecast."""
    pairs = _pairs(stack, stack.gather("inits"), ends)
    return _trend(stack, pairs[origins[pairs[:, 0]] != origins[pairs[:, 1]]], unit)
