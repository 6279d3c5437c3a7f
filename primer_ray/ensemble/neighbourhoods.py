"""The marginals anywhere in a domain, from any number of gauges, by way of overlapping neighbourhoods."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from primer_ray.conditional.features import KNOWN, VALUE
from primer_ray.conditional.marginals import METHODS, pooled
from primer_ray.conditional.quantile_function import PARAMETERS, QuantileFunction
from primer_ray.conditional.shrinkage import shrunk
from primer_ray.conditional.sites import Sites
from primer_ray.ensemble.evidence import Evidence, Places
from primer_ray.model.networks import Networks
from primer_ray.model.presets import NEIGHBOURHOOD
from primer_ray.model.site_features import SiteFeatures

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


def _sites(
    maker: SiteFeatures, evidence: Evidence, given: np.ndarray, targets: Places, cells: bool
) -> tuple[np.ndarray, ...]:
    """The fields of `Sites` for one sample, with the gauges `given` as its context."""
    assert evidence.time is not None
    metadata, gauges = maker.metadata, evidence.gauges[given]
    readings = metadata.transform.forward(evidence.readings[given])
    if not len(given):  # one missing gauge stands for none
        gauges, readings = targets[np.zeros(1, int)], np.full(1, np.nan, np.float32)
    exact = targets.position if metadata.at_points else np.floor(targets.position) + 0.5
    position = np.concatenate([gauges.position, exact], dtype=np.float32)
    products, present = maker.blank(len(position)), np.zeros(maker.products, bool)
    available = evidence.available
    # A model of format version 1 learned to read the steps on either side of a missing one, as an unknown product.
    for name, rain in (available if metadata.at_points else evidence.backgrounds).items():
        number = metadata.product_number(name if name in available else None)
        products[number], present[number] = maker.of_product(name, rain, position), True
    place = np.concatenate(
        [maker.of_place(gauges.position, gauges.height), maker.of_place(targets.position, targets.height, cells)]
    )
    features, shares = maker.joined(products, present, place)
    return position, features, readings, shares, metadata.calendar(evidence.time)


def _evaluated(networks: Networks, samples: list[tuple[np.ndarray, ...]], fold: int | None) -> Tensor:
    """Samples with the same targets as one batch. Those with fewer gauges are padded in front with missing ones."""
    most, padded = max(len(readings) for _, _, readings, _, _ in samples), []
    for position, features, readings, *shared in samples:
        lacking = most - len(readings)
        sites = (np.pad(one, ((lacking, 0), (0, 0)), "edge") for one in (position, features))
        padded.append((*sites, np.pad(readings, (lacking, 0), constant_values=np.nan), *shared))
    batch = Sites(*(torch.tensor(np.stack(one), device=networks.device) for one in zip(*padded, strict=True)))
    found, metadata = networks.marginals(batch, fold), networks.sites.metadata
    if not metadata.shrinkage:
        return found
    background, known = (batch.features[:, batch.gauges :, feature, None] for feature in (VALUE, KNOWN))
    return shrunk(found, background, metadata.shrinkage * known, metadata.transform.power)


def _by_boxes(networks: Networks, evidence: Evidence, targets: Places, cells: bool, fold: int | None) -> Tensor:
    """One step, for any number of gauges and targets. Quantiles fade from one box to the next across the overlap."""
    position = evidence.gauges.position
    total = torch.zeros(len(targets), len(METHODS), PARAMETERS, device=networks.device)
    weights = np.zeros(len(targets), np.float32)
    for low, high in boxes(np.zeros(2), np.array(networks.covered.shape, float), position):
        inward = np.minimum(targets.position - low, high - targets.position) / ((high - low) * _OVERLAP)
        weight = np.clip(inward + 0.5, 0, 1).prod(1).astype(np.float32)
        outward = np.abs((position - (low + high) / 2) / (high - low)).max(1)  # the box's own gauges come first
        given = np.sort(np.argsort(outward, kind="stable")[:NEIGHBOURHOOD])
        reached = np.flatnonzero(weight)
        for first in range(0, len(reached), _TARGETS_AT_ONCE):
            part = reached[first : first + _TARGETS_AT_ONCE]
            found = _evaluated(networks, [_sites(networks.sites, evidence, given, targets[part], cells)], fold)
            total[part] += total.new_tensor(weight[part, None, None]) * found[0]
        weights += weight
    return total / total.new_tensor(weights[:, None, None])


def methods_at(
    networks: Networks, steps: Iterable[Evidence], targets: Places, cells: bool = False, fold: int | None = None
) -> Tensor:
    """The parameters that each method of the pool gives, (step, target, method, PARAMETERS).

    Args:
        cells: The targets are cells' centres, and stand for those cells.
        fold: Use this fold alone.
    """
    found, waiting = [], list[tuple[np.ndarray, ...]]()
    for evidence in steps:
        gauges = len(evidence.readings)
        large = gauges > NEIGHBOURHOOD or len(targets) > _TARGETS_AT_ONCE
        if waiting and (large or (len(waiting) + 1) * (len(targets) + gauges) > _TARGETS_AT_ONCE):
            found.append(_evaluated(networks, waiting, fold))
            waiting = []
        if large:
            found.append(_by_boxes(networks, evidence, targets, cells, fold)[None])
        else:
            waiting.append(_sites(networks.sites, evidence, np.arange(gauges), targets, cells))
    return torch.cat([*found, _evaluated(networks, waiting, fold)] if waiting else found)


def marginals_at(networks: Networks, evidence: Evidence, targets: Places, cells: bool = False) -> QuantileFunction:
    """The pooled distribution of each target in one interval, before calibration."""
    shares = networks.sites.metadata.calibration(gauges=len(evidence.readings) > 0).shares
    return pooled(methods_at(networks, [evidence], targets, cells)[0], shares)
