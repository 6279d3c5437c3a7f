"""From a config and its output folder to a study: which ensembles meet which baselines, on which cases."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from primer_ray.config import Config, Ensemble
from primer_ray.config.schema import Heaviest
from primer_ray.data.prepared import FITTING_ROLES, Prepared
from primer_ray.errors import InputError
from primer_ray.store import storage
from primer_ray.store.ensembles import ensemble_url
from primer_ray.verify.baselines import KINDS, KINDS_WITH_GAUGES, Baselines
from primer_ray.verify.cases import Cases
from primer_ray.verify.gauges import prepared_gauges
from primer_ray.verify.stores import Store
from primer_ray.verify.study import Baseline, Prior, StoredEnsemble, Study


class _Roster:
    """Hands out baselines, so that ensembles with the same evidence share one fit and one name.

    A baseline's plain name, such as `forest`, goes to the first ensemble's evidence. Brackets say how another differs.
    """

    def __init__(self, prepared: Prepared, specs: list[Ensemble], seed: int) -> None:
        self._prepared, self._seed = prepared, seed
        self._usual_backgrounds = next((spec.backgrounds for spec in specs if spec.backgrounds), ())
        self._usual_gauges = {spec.backgrounds: spec.gauges for spec in reversed(specs) if self._gauges(spec)}
        self._fits: dict[tuple[tuple[str, ...], str | None], Baselines] = {}
        self._baselines: dict[str, Baseline] = {}

    def _gauges(self, spec: Ensemble) -> str | None:
        """The gauges that it can assimilate: none for a forecast, whose readings lie in its future."""
        forecast = set(spec.backgrounds) & set(self._prepared.manifest.names("forecast"))
        usable = spec.gauges and not forecast and len(self._prepared.stations(spec.gauges, ["assimilate"]))
        return spec.gauges if usable else None

    def _fit(self, backgrounds: tuple[str, ...], gauges: str | None) -> Baselines:
        if (backgrounds, gauges) not in self._fits:
            self._fits[backgrounds, gauges] = Baselines(self._prepared, backgrounds, gauges, self._seed)
        return self._fits[backgrounds, gauges]

    def fit(self, spec: Ensemble) -> Baselines:
        return self._fit(spec.backgrounds, self._gauges(spec))

    def _name(self, kind: str, backgrounds: tuple[str, ...], gauges: str | None) -> str:
        apart = []
        if kind != "climatology" and backgrounds != self._usual_backgrounds:
            apart.append(" + ".join(backgrounds) or "no background")
        if kind in KINDS_WITH_GAUGES and gauges != self._usual_gauges.get(backgrounds):
            apart.append(f"with {gauges}" if gauges else "no gauges")
        return f"{kind} ({', '.join(apart)})" if apart else kind

    def baselines(self, spec: Ensemble) -> tuple[Baseline, ...]:
        chosen = []
        for kind in KINDS:
            # Climatology takes no evidence, so one serves every ensemble.
            fit = self._fit((), None) if kind == "climatology" else self.fit(spec)
            if kind in fit.kinds:
                name = self._name(kind, spec.backgrounds, self._gauges(spec))
                chosen.append(self._baselines.setdefault(name, Baseline(name, kind, partial(fit.draw, kind))))
        return tuple(chosen)


def _open(prepared: Prepared, name: str) -> Store:
    """The ensemble's store, whose cells must be the domain's to within a hundredth of one."""
    store = Store(ensemble_url(prepared.output, name), prepared.interval)
    axes = (store.lat, prepared.domain.lat), (prepared.domain.unwrap(store.lon), prepared.domain.lon)
    tolerance = prepared.domain.resolution / 100
    if not all(ours.shape == theirs.shape and np.allclose(ours, theirs, 0, tolerance) for ours, theirs in axes):
        raise InputError(f"{store.url} is not on the cells of the prepared domain. Run `primer generate` again.")
    return store


def _about(spec: Ensemble, store: Store) -> dict[str, Any]:
    """The store knows best how it was made; the config speaks for a store that does not say."""
    stated = {"method": None if spec.method == "auto" else spec.method} | spec.model_dump(include={"prior", "tau"})
    about = {key: store.attributes.get(key) or value for key, value in stated.items()}
    return about | {"background": spec.background, "gauges": spec.gauges}


def _ensemble(name: str, spec: Ensemble, store: Store, cases: Cases, roster: _Roster) -> StoredEnsemble:
    fit = roster.fit(spec)
    if fit.background and not fit.background.cases("test").include(cases):
        sources = " or ".join(spec.backgrounds)
        raise InputError(f"{store.url} holds times that are not in {sources}. Run `primer generate` again.")
    return StoredEnsemble(
        name,
        store,
        cases,
        roster.baselines(spec),
        fit.background.fields if fit.background else None,
        fit.assimilated,
        chosen_by_rain=isinstance(spec.events, Heaviest),
        about=_about(spec, store),
    )


def _with_references(ensemble: StoredEnsemble, every: list[StoredEnsemble], prepared: Prepared) -> StoredEnsemble:
    """A reference ensemble has the same background, under a gridded source's prior that gauges never tuned."""

    def is_reference(one: StoredEnsemble) -> bool:
        return one.about["prior"] in prepared.manifest.names("grid") and one.store.attributes.get("stage") != 2

    alike = [one for one in every if one.about["background"] == ensemble.about["background"]]
    names = () if is_reference(ensemble) else tuple(one.name for one in alike if is_reference(one))
    return replace(ensemble, references=names)


def _prior(name: str, spec: Ensemble, store: Store, prepared: Prepared) -> Prior | None:
    known = prepared.manifest.names("gauges") + prepared.manifest.names("grid")
    source = _about(spec, store)["prior"] or next(iter(known), None)
    starts = prepared.times[prepared.steps("train")]
    if source not in known or len(starts) < 2:
        return None
    if source in prepared.manifest.names("grid"):
        return Prior(name, store, source, starts, lambda some: prepared.background(source, prepared.steps_at(some)))
    gauges = prepared_gauges(prepared, FITTING_ROLES, source)
    return Prior(name, store, source, starts, gauges.read, gauges.sites) if gauges else None


def configured_study(config: Config, skipped: Mapping[str, str] = {}) -> Study:
    """The config's ensembles over the test period, less those in `skipped`, whose reasons become notes."""
    prepared = Prepared(config.output)
    specs = {name: spec for name, spec in prepared.manifest.ensembles(config).items() if name not in skipped}
    roster = _Roster(prepared, list(specs.values()), config.seed)
    ensembles, priors = [], []
    notes = [f"{name} was skipped: {reason.rstrip('.')}." for name, reason in skipped.items()]
    for name, spec in specs.items():
        store = _open(prepared, name)
        if store.cases is None:
            if prior := _prior(name, spec, store, prepared):
                priors.append(prior)
            else:
                notes.append(f"{name} has no source in the training period to compare its climate with.")
            continue
        cases = store.cases[prepared.within("test", store.cases.start)]
        if outside := len(store.cases) - len(cases):
            notes.append(
                f"{name}: {outside:,} of its {len(store.cases):,} steps lie outside the test period and are not scored."
            )
        if len(cases):
            ensembles.append(_ensemble(name, spec, store, cases, roster))
    truth = prepared_gauges(prepared, ["test"])
    if truth is None:
        remedy = "give some stations the role `test`, or raise `holdout`"
        remedy = remedy if prepared.manifest.names("gauges") else "add a source of gauges"
        notes.insert(0, f"Nothing could be scored, since there is no test station: {remedy}.")
    elif unmatched := [one.name for one in ensembles if "forest" not in (other.kind for other in one.baselines)]:
        notes.append(
            f"No forest or other correction could be fitted as a baseline for {', '.join(unmatched)}: "
            "the training and validation periods hold too few steps with gauge readings and its evidence."
        )
    loss = storage.join(config.output, "model", "loss.png")
    return Study(
        interval=prepared.manifest.interval,
        ensembles=[_with_references(one, ensembles, prepared) for one in ensembles],
        truth=truth,
        priors=priors,
        notes=notes,
        findings=[finding.model_dump() for finding in prepared.manifest.findings],
        fitted=storage.read_json(storage.join(config.output, "model", "fitted.json")) or {},
        loss_plot=storage.read_bytes(loss) if storage.exists(loss) else None,
        simulated=config.simulated,
        has_diffusion=config.model.diffusion,
    )
