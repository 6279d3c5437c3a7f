"""What is to be verified, in terms that need no config and no model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from primer_ray.verify.cases import Cases
from primer_ray.verify.fields.study import FieldStudy
from primer_ray.verify.gauges import Gauges
from primer_ray.verify.sites import Sites
from primer_ray.verify.stores import Store


@dataclass(frozen=True, eq=False)
class Baseline:
    """A simpler method that an ensemble is compared with, such as kriging.

    Attributes:
        name: Its key in `scores.json`: the kind, and in brackets whatever sets it apart from others of the kind.
        kind: One of `baselines.KINDS`.
        draw: Members at stations, (case, site, member).
        draw_in_real_time: The same without the next step's background; None if it never reads that.
    """

    name: str
    kind: str
    draw: Callable[[Cases, Sites], np.ndarray]
    draw_in_real_time: Callable[[Cases, Sites], np.ndarray] | None = None


@dataclass(frozen=True, eq=False)
class StoredEnsemble:
    """One ensemble store, with all that it is to be compared with.

    Attributes:
        cases: Those of the store that are scored.
        baselines: They have the same evidence.
        background: The raw fields on the store's grid, (case, lat, lon).
        assimilated: The gauges that it was given.
        distance: From each test station to the nearest gauge that it was given, in km.
        references: Names of its reference ensembles: the same background, under a prior that no gauge has tuned.
        chosen_by_rain: Its events were picked by what the gauges read.
        about: How it was made: method, prior, background, gauges, tau.
    """

    name: str
    store: Store
    cases: Cases
    baselines: tuple[Baseline, ...] = ()
    background: Callable[[Cases], np.ndarray] | None = None
    assimilated: Gauges | None = None
    references: tuple[str, ...] = ()
    chosen_by_rain: bool = False
    about: dict[str, Any] = field(default_factory=dict)
    distance: np.ndarray | None = None

    @property
    def raw(self) -> Baseline | None:
        """Its background as it came, if it has one."""
        return next((baseline for baseline in self.baselines if baseline.kind == "raw"), None)

    def cover(self, case: Cases) -> np.ndarray:
        """A field that has values where the ensemble does in this one case, as far as that is known, (lat, lon)."""
        if self.store.has_fields:
            return self.store.fields(case, members=1)[0, 0]
        return self.background(case)[0] if self.background else np.zeros((len(self.store.lat), len(self.store.lon)))


@dataclass(frozen=True)
class Prior:
    """Draws from a prior, with the source whose climate they should have.

    Attributes:
        starts: The steps of the training period.
        read: That source at some of `starts`: (step, lat, lon), or for gauges (step, site).
        sites: The stations, if the source is one of gauges.
    """

    name: str
    store: Store
    source: str
    starts: np.ndarray
    read: Callable[[np.ndarray], np.ndarray]
    sites: Sites | None = None


@dataclass(frozen=True)
class Folds:
    """How a cross-validation dealt out the stations.

    Attributes:
        of_station: The fold, from 1, that withheld each station of the study's `truth`.
        roles: For each fold, how many stations had each role.
    """

    of_station: np.ndarray
    roles: list[dict[str, int]]


@dataclass(frozen=True)
class Study:
    """All that one report is made from.

    Attributes:
        interval: The length of a step, such as `1d`.
        truth: The test stations, if there are any.
        notes: What could not be done, in plain sentences.
        findings: The checks of the data, each with `source`, `check`, `message` and `dropped`.
        fitted: The content of the model's `fitted.json`: what was tuned on the validation period.
        loss_plot: The training curves, as a PNG.
        has_diffusion: The ensembles come from a model with a diffusion prior, so the report covers that too.
        unscored: Ensembles that no station is independent of. Their maps are shown.
        folds: Given if each station of `truth` was withheld from a model of its own fold.
        fields: The ensembles that a fine grid can score as whole fields.
    """

    interval: str
    ensembles: list[StoredEnsemble]
    truth: Gauges | None
    priors: list[Prior] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    findings: list[dict[str, Any]] = field(default_factory=list)
    fitted: dict[str, Any] = field(default_factory=dict)
    loss_plot: bytes | None = None
    simulated: bool = False
    has_diffusion: bool = False
    unscored: list[StoredEnsemble] = field(default_factory=list)
    folds: Folds | None = None
    fields: list[FieldStudy] = field(default_factory=list)
