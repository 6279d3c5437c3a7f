"""What is to be verified, in terms that need no config and no model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from primer_ray.verify.cases import Cases
from primer_ray.verify.gauges import Gauges
from primer_ray.verify.sites import Sites
from primer_ray.verify.stores import Store


@dataclass(frozen=True, eq=False)
class Baseline:
    """Attributes:
    name: Its key in `scores.json`: the kind, and in brackets whatever sets it apart from others of the kind.
    draw: Members at stations, (case, site, member).
    """

    name: str
    kind: str
    draw: Callable[[Cases, Sites], np.ndarray]


@dataclass(frozen=True, eq=False)
class StoredEnsemble:
    """One ensemble, with all that it is to be compared with.

    Attributes:
        cases: Those of the store that are scored.
        background: The raw fields on the store's grid, (case, lat, lon).
        references: Names of the ensembles that draw from a reference prior, given the same background.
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

    def draw(self, cases: Cases, sites: Sites) -> np.ndarray:
        return self.store.draw(cases, sites)

    @property
    def raw(self) -> Baseline | None:
        return next((baseline for baseline in self.baselines if baseline.kind == "raw"), None)


@dataclass(frozen=True)
class Prior:
    """Draws from a prior, with the source whose climate they should have.

    Attributes:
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
class Study:
    """Attributes:
    truth: The test stations, if there are any.
    notes: What could not be done, in plain sentences.
    findings: The checks of the data, each with `source`, `check`, `message` and `dropped`.
    fitted: The model's `settings` and `tau_sweep`, from the validation period.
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
