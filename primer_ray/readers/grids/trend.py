"""Telling running totals from amounts by their values, for files that do not say which they hold."""

import numpy as np

from primer_ray.readers.grids.accumulation import NOTHING, differences
from primer_ray.readers.grids.fields import BLOCK_VALUES, Stack
from primer_ray.readers.grids.units import Unit

_NOISE_MM = 0.1  # packing makes a total seem to fall by up to this much
_ENOUGH = 30  # wet cells; real rain stops or weakens in about half of them from one step to the next
_MAX_BATCHES = 16


def runs_on(stack: Stack, origins: np.ndarray, ends: np.ndarray, unit: Unit) -> bool | None:
    """Whether values never fall among fields of one origin. None if too little rain is seen to tell."""
    steps = differences(stack.gather("inits"), origins, ends)[0]
    pairs = np.c_[steps.minus, steps.plus][steps.minus != NOTHING]
    size = int(np.clip(BLOCK_VALUES // (len(stack.rows) * len(stack.columns)), 1, 96))
    firsts = np.arange(0, len(pairs), size)
    wet = rises = falls = 0
    for first in firsts[:: -(-len(firsts) // _MAX_BATCHES) or 1]:
        numbers, inverse = np.unique(pairs[first : first + size], return_inverse=True)
        before, after = (stack.load(numbers) * unit.depth)[inverse.reshape(-1, 2).T]
        had_rain = (before > 2 * _NOISE_MM) & (after >= 0)
        wet += had_rain.sum()
        rises += (had_rain & (after > before)).sum()
        falls += (had_rain & (after < before - _NOISE_MM)).sum()
        if falls > wet / 100:
            return False
    if wet < _ENOUGH:
        return None
    return bool(rises > 0)
