"""Downscaled ensembles and their baselines, scored on exactly the same cells of a reference."""

import logging
import operator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from primer_ray.verify.bootstrap import ratio_interval
from primer_ray.verify.fields.downscaling import CoarseField, rainfarm
from primer_ray.verify.fields.statistics import LAGS, WET_CELL, WINDOWS, FieldStatistics, wavelengths
from primer_ray.verify.fields.study import FieldStudy, Scene
from primer_ray.verify.scores import ratio

logger = logging.getLogger(__name__)

MEMBERS = 20  # of each method. The CRPS is fair, so more would only lessen its noise; the FSS needs all to have as many
INTERPOLATION, RAINFARM = "bilinear interpolation", "RainFARM (pysteps)"  # no ensemble's name has a space
_THRESHOLD_LEVELS = (0.9, 0.99)  # quantiles of the reference that stand for much rain and for heavy rain


@dataclass(frozen=True, eq=False)
class FieldComparison:
    """The statistics of all the methods of a study.

    Attributes:
        scenes: Those that were scored.
        observed: The reference in each, NaN where it or any method has no value.
        thresholds: Of the fractions skill score, in mm.
        by_scene: For each method, by its name, the statistics of each scene.
        reference: The same for the reference itself, as an ensemble of one.
        members: How many of each method's were scored.
    """

    study: FieldStudy
    scenes: list[Scene]
    observed: list[np.ndarray]
    thresholds: np.ndarray
    by_scene: dict[str, list[FieldStatistics]]
    reference: list[FieldStatistics]
    members: dict[str, int]

    def scores(self) -> dict[str, Any]:
        """Its entry under `fields` in `scores.json`, whose keys docs/fields.md lists."""
        names = [one.name for one in self.study.ensembles]
        baselines = [name for name in self.by_scene if name not in names]
        reference = _total(self.reference)
        power = reference.mean("power")
        return {
            "reference": self.study.reference.name,
            "background": self.study.background.name,
            "steps": len({scene.case.keys[0] for scene in self.scenes}),
            "scenes": len(self.scenes),
            "n": int(reference.crps[1]),
            "lags": LAGS,
            "thresholds": self.thresholds,
            "windows": WINDOWS,
            "wavelengths": wavelengths(self.observed[0].shape, len(power)),
            "spectrum": power,
            "ensembles": {
                name: self._scores(name) | {"versus": {other: self._skill(name, other) for other in baselines}}
                for name in names
            },
            "baselines": {name: self._scores(name) for name in baselines},
        }

    def _scores(self, name: str) -> dict[str, Any]:
        ours, reference = _total(self.by_scene[name]), _total(self.reference)
        return {
            "members": self.members[name],
            "crps": ours.mean("crps"),
            "crps_of_peaks": ours.mean("peaks"),
            "roughness": ratio(ours.roughness, reference.roughness),
            "wet_area": ratio(ours.mean("wet"), reference.mean("wet")),
            "bias": ratio(ours.mean("rain"), reference.mean("rain")),
            "fss": 1 - ours.mean("fractions"),
            "spectrum": ours.mean("power"),
        }

    def _skill(self, name: str, other: str) -> dict[str, Any]:
        """Positive is better. Scenes that are valid at the same time meet the same weather, so they stay together."""
        step = np.unique([scene.case.start[0] for scene in self.scenes], return_inverse=True)[1]
        found: dict[str, Any] = {}
        for key, statistic in (("crps_skill", "crps"), ("peaks_skill", "peaks")):
            ours, theirs = (
                np.bincount(step, [getattr(one, statistic)[0] for one in self.by_scene[method]])
                for method in (name, other)
            )
            interval = ratio_interval(ours, theirs)
            found[key] = 1 - ratio(ours.sum(), theirs.sum())
            found[f"{key}_interval"] = interval and (1 - interval[1], 1 - interval[0])
        return found


def _total(scenes: list[FieldStatistics]) -> FieldStatistics:
    return reduce(operator.add, scenes)


def members_in(study: FieldStudy, scene: Scene, coarse: CoarseField, count: int = MEMBERS) -> dict[str, np.ndarray]:
    """Each method's first members, (member, lat, lon), by its name. A scene always gets the same."""
    drawn = {one.name: one.store.fields(scene.case, count, scene.window)[0] for one in study.ensembles}
    drawn[INTERPOLATION] = coarse.interpolated()[:count]
    if rainfarm():
        tile = ",".join(str(part.start) for part in scene.window)
        drawn[RAINFARM] = coarse.downscaled(count, int(2**32 * scene.case.uniforms(0, tile, (1,)).item()))
    return drawn


def compare_fields(studies: list[FieldStudy]) -> tuple[list[FieldComparison], list[str]]:
    """Those of the studies that could be scored; and what could not be done, in plain sentences."""
    comparisons, notes = [], []
    for study in studies:
        if comparison := _compare(study):
            comparisons.append(comparison)
        else:
            notes.append(
                f"The fields of {study.names} could not be scored against {study.reference.name}: it has no value "
                f"where they do, in any test step in which {study.background.name} has rain."
            )
    if comparisons and not rainfarm():
        notes.append("RainFARM is left out of the baselines for whole fields, since pysteps is not installed.")
    return comparisons, notes


def _compare(study: FieldStudy) -> FieldComparison | None:
    """None if no cell of a rainy scene has a value in the reference and in every method."""
    candidates = study.scenes()
    if not candidates:
        return None
    logger.info("Scoring the fields of %s against %s in %d scenes", study.names, study.reference.name, len(candidates))
    references = [study.observed(scene) for scene in candidates]
    thresholds = _thresholds(np.array(references))
    scenes, observed, own = [], [], []
    by_scene: dict[str, list[FieldStatistics]] = {}
    members: dict[str, int] = {}
    for scene, reference in zip(candidates, references, strict=True):
        coarse = CoarseField.read(study.background, scene)
        drawn = members_in(study, scene, coarse)
        shared = np.all([coarse.present, *(np.isfinite(one).all(0) for one in drawn.values())], axis=0)
        reference = np.where(shared, reference, np.nan)
        if np.isnan(reference).all():
            continue
        scenes.append(scene)
        observed.append(reference)
        own.append(FieldStatistics.of(reference[None], reference, coarse.cells, thresholds))
        for name, values in drawn.items():
            by_scene.setdefault(name, []).append(FieldStatistics.of(values, reference, coarse.cells, thresholds))
            members[name] = max(len(values), members.get(name, 0))
    if not scenes:
        return None
    return FieldComparison(study, scenes, observed, thresholds, by_scene, own, members)


def _thresholds(observed: np.ndarray) -> np.ndarray:
    """`WET_CELL`, and to one digit the amounts that 10% and 1% of the cells reach, if those are more."""
    amounts = [float(f"{amount:.1g}") for amount in np.nanquantile(observed, _THRESHOLD_LEVELS)]
    return np.unique(np.maximum([WET_CELL, *amounts], WET_CELL))
