"""Each cell's distribution over a whole domain, from any number of gauges."""

from collections.abc import Iterator

import numpy as np
import torch

from primer_ray.conditional.features import FEATURES, background_features
from primer_ray.conditional.marginals import Sites
from primer_ray.conditional.quantile_function import PARAMETERS, QuantileFunction
from primer_ray.ensemble.evidence import Evidence
from primer_ray.model.metadata import ModelMetadata
from primer_ray.model.networks import Networks
from primer_ray.model.presets import NEIGHBOURHOOD

_TARGETS_AT_ONCE = 4096
_OVERLAP = 0.25  # of a box's side, on each side


def boxes(low: np.ndarray, high: np.ndarray, position: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Halve a box until it, with its overlap, holds no more gauges than the marginals were trained to see."""
    reach = (high - low) * _OVERLAP
    position = position[((position >= low - reach) & (position <= high + reach)).all(1)]
    if len(position) <= NEIGHBOURHOOD or (high - low).max() <= 2:
        yield low, high
        return
    middle, longer = (low + high) / 2, np.arange(2) == np.argmax(high - low)
    yield from boxes(low, np.where(longer, middle, high), position)
    yield from boxes(np.where(longer, middle, low), high, position)


def distribution_at(
    networks: Networks, metadata: ModelMetadata, evidence: Evidence, cells: np.ndarray
) -> QuantileFunction:
    """The distributions of these cells, (cell, 2). Quantiles fade from one box to the next across the overlap."""
    assert evidence.time is not None
    transformed = None
    if evidence.background is not None:
        transformed = metadata.transform.forward(evidence.background * metadata.gain.get(evidence.source or "", 1))
    label = (
        metadata.background_label(evidence.source)
        if transformed is not None and np.isfinite(transformed[1]).any()
        else 0
    )

    def features(position: np.ndarray) -> np.ndarray:
        if transformed is None:
            return np.zeros((len(position), FEATURES), np.float32)
        return background_features(transformed, *position.astype(int).T)

    position, readings = evidence.position, metadata.transform.forward(evidence.readings)
    if not len(readings):  # one missing gauge stands for none
        position, readings = cells[:1].astype(np.float32), np.full(1, np.nan, np.float32)
    centres = (cells + 0.5).astype(np.float32)
    total = torch.zeros(len(cells), PARAMETERS, device=networks.device)
    weights = np.zeros(len(cells), np.float32)
    for low, high in boxes(np.zeros(2), np.array(metadata.domain.shape, float), position):
        inward = np.minimum(centres - low, high - centres) / ((high - low) * _OVERLAP)
        weight = np.clip(inward + 0.5, 0, 1).prod(1).astype(np.float32)
        outward = np.abs((position - (low + high) / 2) / (high - low)).max(1)  # the box's own gauges come first
        given = np.sort(np.argsort(outward, kind="stable")[:NEIGHBOURHOOD])
        reached = np.flatnonzero(weight)
        for first in range(0, len(reached), _TARGETS_AT_ONCE):
            targets = reached[first : first + _TARGETS_AT_ONCE]
            sites = np.concatenate([position[given], centres[targets]])
            arrays = sites, features(sites), readings[given], np.array(label), metadata.calendar(evidence.time)
            found = networks.marginals(Sites(*(torch.tensor(one, device=networks.device)[None] for one in arrays)))
            total[targets] += total.new_tensor(weight[targets, None]) * found.parameters[0]
        weights += weight
    return QuantileFunction(total / total.new_tensor(weights[:, None]))
