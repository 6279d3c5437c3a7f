"""What all training samples share: they are arrays of fixed shape, follow from a seed alone, and need no torch."""

from typing import TypeAlias

import numpy as np

from primer_ray.model.metadata import ModelMetadata

Batch: TypeAlias = dict[str, np.ndarray]


def stacked(samples: list[Batch]) -> Batch:
    return {key: np.stack([sample[key] for sample in samples]) for key in samples[0]}


def corner_around(metadata: ModelMetadata, centre: np.ndarray) -> np.ndarray:
    """First row and column of the network's window around a place, (..., 2), kept within the domain."""
    window = np.array(metadata.window)
    return np.minimum(np.maximum(centre.astype(int) - window // 2, 0), metadata.domain.shape - window)
