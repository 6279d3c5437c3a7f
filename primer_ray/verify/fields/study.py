"""Which ensembles can be scored as whole fields, against which grid, and on which scenes."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from primer_ray.data.prepared import Prepared
from primer_ray.verify.baselines.background import Product, mean_of_present
from primer_ray.verify.cases import Cases, blocks, evenly

if TYPE_CHECKING:
    from primer_ray.verify.study import StoredEnsemble

# These caps keep the cost the same for a continent and twenty years as for one radar and a month.
TILE_SIDE = 128  # cells, at most
MOST_SCENES = 300
MOST_CELLS = 1_000_000  # in all scenes together
_SCREENED_CELLS, _LEAST_SCREENED = 50_000_000, 50  # cells that are searched for rain, but no fewer steps than this
RAINY = 0.01  # mm; with less than this as the background's mean, a scene has nothing to downscale

Window = tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class Scene:
    """One case, in one tile of the domain."""

    case: Cases
    window: Window


@dataclass(frozen=True, eq=False)
class FieldStudy:
    """Ensembles with the same cases and the same coarse background, and a fine grid that none of them was given.

    Attributes:
        background: What the baselines downscale. Of several backgrounds, it is the finest.
    """

    reference: Product
    background: Product
    ensembles: list["StoredEnsemble"]

    @property
    def names(self) -> str:
        return ", ".join(one.name for one in self.ensembles)

    def scenes(self) -> list[Scene]:
        """An even sample, in order of time, of the scenes that the reference covers and the background has rain in.

        What the reference holds never decides, since scoring only where rain fell would favour a method that is wet.
        """
        domain, cases = self.reference.prepared.domain, self.ensembles[0].cases
        windows = [(rows, columns) for rows in _tiles(domain.rows) for columns in _tiles(domain.columns)]
        cells = domain.rows * domain.columns
        cases = cases[np.argsort(cases.start, kind="stable")]
        cases = cases[evenly(len(cases), max(_SCREENED_CELLS // cells, _LEAST_SCREENED))]
        rainy = []
        for block in blocks(len(cases), 4 * cells):
            covered = np.isfinite(self.reference.fields(cases[block]))
            rain = np.where(covered, self.background.fields(cases[block]), np.nan)
            means = [mean_of_present(rain[:, *window].reshape(len(rain), -1), 1) for window in windows]
            rainy.append(np.stack(means, 1) > RAINY)
        found = np.argwhere(np.concatenate(rainy))
        chosen = found[evenly(len(found), min(MOST_SCENES, MOST_CELLS * len(windows) // cells))]
        return [Scene(cases[case : case + 1], windows[tile]) for case, tile in chosen]

    def observed(self, scene: Scene) -> np.ndarray:
        """The reference, (lat, lon)."""
        return self.reference.fields(scene.case)[0, *scene.window].copy()


def field_studies(prepared: Prepared, ensembles: Iterable["StoredEnsemble"]) -> list[FieldStudy]:
    """Each grid that is as fine as the domain is a reference for the ensembles whose backgrounds are all coarser."""
    sources = prepared.manifest.sources
    groups: dict[tuple[str, bytes, bytes], list[StoredEnsemble]] = {}
    for ensemble in ensembles:
        given = ensemble.about.get("background") or []
        names = [given] if isinstance(given, str) else given
        if names and all(sources[name].coarse for name in names):
            finest = min(names, key=lambda name: np.prod(Product(prepared, name).coarseness))
            groups.setdefault((finest, ensemble.cases.start.tobytes(), ensemble.cases.lead.tobytes()), []).append(
                ensemble
            )
    return [
        FieldStudy(Product(prepared, reference), Product(prepared, background), group)
        for reference in prepared.manifest.names("grid")
        if not sources[reference].coarse
        for (background, *_), group in groups.items()
    ]


def _tiles(size: int) -> list[slice]:
    """Of equal length, so that their spectra add up. Fewer cells than there are tiles are left over."""
    count = -(-size // TILE_SIDE)
    side = size // count
    return [slice(number * side, (number + 1) * side) for number in range(count)]
