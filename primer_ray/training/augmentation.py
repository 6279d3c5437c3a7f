"""Making much of a short record: which steps are drawn, which evidence is withheld, and how a storm is varied."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from primer_ray.conditional.features import scaled_steps, without_step
from primer_ray.data.prepared import Prepared
from primer_ray.model.metadata import ModelMetadata
from primer_ray.model.site_features import SiteFeatures
from primer_ray.training.batches import Batch

# Shares of the samples that go without some evidence, so that one model serves whatever a user has.
_WITHOUT_BACKGROUND = 0.06
_WITHOUT_NAME = 0.1  # the background is then a product that the model never saw
_WITHOUT_STEP_BEFORE, _WITHOUT_STEP_AFTER = (0, 0.2), (0.05, 0.25)  # ranges of one number, so mostly both go
_ALL_PRODUCTS, _ONE_PRODUCT = 0.35, 0.55  # the rest get any set of them

# The same weather, heavier or lighter and a few weeks off, is a new sample. These are standard deviations.
_STORM_SCALING = 0.3  # of the logarithm of all the rain
_BACKGROUND_SCALING = 0.2  # of that of each step of the background, besides
_DAYS_OFF = 20
# Noise on the static features, in their own deviations, over the number of stations. However long its record, a
# station is one example of what terrain does, and nine features can fit ten stations by chance.
_STATIC_NOISE, _MOST_STATIC_NOISE = 8, 0.5
_DRY_APPEAL = 0.15  # of a dry step, beside 1 more for a step with the mean wet amount everywhere


@dataclass(frozen=True)
class Drawn:
    """Some steps as they were recorded, at sites of which the first are context and the rest are targets.

    Attributes:
        position, rain, place: (sample, site, ...): where each site is, its rain in mm, and its static features.
        backgrounds: For each sample, its products' features by their numbers, as `some_products` gives them.
        places: How many different places the targets come from.
        cells: The targets are a fine grid's. Those are plenty, so the background needs no noise.
    """

    steps: np.ndarray
    position: np.ndarray
    rain: np.ndarray
    backgrounds: list[dict[int, np.ndarray]]
    place: np.ndarray
    places: int
    cells: bool = False


def wet_first(
    rain: np.ndarray, count: int, random: np.random.Generator, prefer_wet: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Some rows of (step, site) that have values, and weights that undo the preference for the wet ones.

    Wet steps decide the score. `rain` is in units of the mean wet amount.
    """
    known = np.isfinite(rain).sum(1)
    mean = np.nansum(rain, 1) / np.maximum(known, 1)
    appeal = np.where(known > 0, _DRY_APPEAL + prefer_wet * mean**0.7, 1e-6).astype(float)
    chosen = random.choice(len(rain), count, p=appeal / appeal.sum())
    return chosen, (appeal.mean() / appeal[chosen]).astype(np.float32)


def some_products(
    metadata: ModelMetadata, grids: list[str], read: Callable[[str], np.ndarray | None], random: np.random.Generator
) -> dict[int, np.ndarray]:
    """The features of a random set of the grids, by their numbers. `read` gives one's, or None if it is missing."""
    absent, beside, unnamed, kind = random.random(4)
    if not grids or absent < _WITHOUT_BACKGROUND:
        return {}
    count = len(grids) if kind < _ALL_PRODUCTS else 1
    if kind > _ALL_PRODUCTS + _ONE_PRODUCT:
        count = int(random.integers(len(grids))) + 1
    found = {}
    for index in random.permutation(len(grids))[:count].tolist():
        if (features := read(grids[index])) is None:
            continue
        for side, (low, high) in ((0, _WITHOUT_STEP_BEFORE), (2, _WITHOUT_STEP_AFTER)):
            if low <= beside < high:
                features = without_step(features, side)
        found[0 if count == 1 and unnamed < _WITHOUT_NAME else metadata.product_number(grids[index])] = features
    return found


def as_batch(drawn: Drawn, prepared: Prepared, sites: SiteFeatures, random: np.random.Generator, vary: bool) -> Batch:
    """The fields of `Sites`, with the targets' readings after the context's. In training, storms `vary`."""
    metadata, count = sites.metadata, len(drawn.steps)
    products, present = sites.blank(*drawn.rain.shape), np.zeros((count, sites.products), bool)
    for sample, background in enumerate(drawn.backgrounds):
        for number, features in background.items():
            products[sample, number], present[sample, number] = features, True
    readings, times, place = metadata.transform.forward(drawn.rain), prepared.times[drawn.steps], drawn.place
    if vary:
        normal = metadata.transform.power * random.standard_normal((count, 4), np.float32)
        storm = np.exp(_STORM_SCALING * normal[:, :1])
        factors = storm * np.exp(_BACKGROUND_SCALING * (not drawn.cells) * normal[:, 1:])
        readings, products = readings * storm, scaled_steps(products, factors[:, None, None])
        times = times + random.normal(0, _DAYS_OFF, count).round().astype("timedelta64[D]")
        noise = min(_STATIC_NOISE / drawn.places, _MOST_STATIC_NOISE)
        place = place + noise * random.standard_normal(place.shape, np.float32)
    features, shares = sites.joined(products, present, place)
    calendar = np.stack([metadata.calendar(time) for time in times])
    return {
        "readings": readings,
        "position": drawn.position,
        "features": features,
        "products": shares,
        "calendar": calendar,
    }
