"""From a config and its output folder to a study: which ensembles meet which rivals, on which cases."""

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
from primer_ray.verify.baselines import KINDS, Rivals
from primer_ray.verify.cases import Cases
from primer_ray.verify.gauges import prepared_gauges
from primer_ray.verify.stores import Store
from primer_ray.verify.study import Entrant, Prior, Rival, Study


class _Roster:
    """Hands out rivals, so that ensembles with the same evidence share one fit and one name."""

    def __init__(self, prepared: Prepared, ensembles: list[Ensemble], seed: int) -> None:
        self._prepared, self._seed = prepared, seed
        self._background = next((one.background for one in ensembles if one.background), None)
        self._gauges = {one.background: one.gauges for one in reversed(ensembles) if self._source(one)}
        self._fits: dict[tuple[str | None, str | None], Rivals] = {}
        self._rivals: dict[str, Rival] = {}

    def _source(self, ensemble: Ensemble) -> str | None:
        """The gauges that it can assimilate: none for a forecast, whose readings lie in its future."""
        forecast = ensemble.background in self._prepared.manifest.names("forecast")
        usable = ensemble.gauges and not forecast and len(self._prepared.stations(ensemble.gauges, ["assimilate"]))
        return ensemble.gauges if usable else None

    def _fit(self, background: str | None, gauges: str | None) -> Rivals:
        if (background, gauges) not in self._fits:
            self._fits[background, gauges] = Rivals(self._prepared, background, gauges, self._seed)
        return self._fits[background, gauges]

    def fit(self, ensemble: Ensemble) -> Rivals:
        return self._fit(ensemble.background, self._source(ensemble))

    def _name(self, kind: str, background: str | None, gauges: str | None) -> str:
        apart = []
        if kind != "climatology" and background != self._background:
            apart.append(background or "no background")
        if kind in ("kriging", "forest") and gauges != self._gauges.get(background):
            apart.append(f"with {gauges}" if gauges else "no gauges")
        return f"{kind} ({', '.join(apart)})" if apart else kind

    def rivals(self, ensemble: Ensemble) -> tuple[Rival, ...]:
        chosen = []
        for kind in KINDS:
            # Climatology takes no evidence, so one serves every ensemble.
            fit = self._fit(None, None) if kind == "climatology" else self.fit(ensemble)
            if kind in fit.kinds:
                name = self._name(kind, ensemble.background, self._source(ensemble))
                chosen.append(self._rivals.setdefault(name, Rival(name, kind, partial(fit.draw, kind))))
        return tuple(chosen)


def _open(prepared: Prepared, name: str) -> Store:
    store = Store(ensemble_url(prepared.output, name), prepared.interval)
    axes = (store.lat, prepared.domain.lat), (prepared.domain.unwrap(store.lon), prepared.domain.lon)
    tolerance = prepared.domain.resolution / 100
    if not all(ours.shape == theirs.shape and np.allclose(ours, theirs, 0, tolerance) for ours, theirs in axes):
        raise InputError(f"{store.url} is not on the cells of the prepared domain. Run `primer generate` again.")
    return store


def _about(ensemble: Ensemble, store: Store) -> dict[str, Any]:
    """The store knows best how it was made; the config speaks for a store that does not say."""
    stated = {"method": None if ensemble.method == "auto" else ensemble.method}
    stated |= ensemble.model_dump(include={"prior", "tau"})
    about = {key: store.attributes.get(key) or value for key, value in stated.items()}
    return about | {"background": ensemble.background, "gauges": ensemble.gauges}


def _entrant(name: str, ensemble: Ensemble, store: Store, cases: Cases, roster: _Roster) -> Entrant:
    fit = roster.fit(ensemble)
    if fit.background and not fit.background.cases("test").include(cases):
        raise InputError(f"{store.url} holds times that {ensemble.background} does not. Run `primer generate` again.")
    return Entrant(
        name,
        store,
        cases,
        roster.rivals(ensemble),
        fit.background.fields if fit.background else None,
        fit.assimilated,
        chosen_by_rain=isinstance(ensemble.events, Heaviest),
        about=_about(ensemble, store),
    )


def _with_baselines(entrant: Entrant, entrants: list[Entrant], prepared: Prepared) -> Entrant:
    """A baseline is given the same background, under a gridded source's prior that gauges never tuned."""

    def is_baseline(one: Entrant) -> bool:
        return one.about["prior"] in prepared.manifest.names("grid") and one.store.attributes.get("stage") != 2

    alike = [one for one in entrants if one.about["background"] == entrant.about["background"]]
    names = () if is_baseline(entrant) else tuple(one.name for one in alike if is_baseline(one))
    return replace(entrant, baselines=names)


def _prior(name: str, ensemble: Ensemble, store: Store, prepared: Prepared) -> Prior | None:
    known = prepared.manifest.names("gauges") + prepared.manifest.names("grid")
    source = _about(ensemble, store)["prior"] or next(iter(known), None)
    starts = prepared.times[prepared.steps("train")]
    if source not in known or len(starts) < 2:
        return None
    if source in prepared.manifest.names("grid"):
        return Prior(name, store, source, starts, lambda some: prepared.background(source, prepared.steps_at(some)))
    gauges = prepared_gauges(prepared, FITTING_ROLES, source)
    return Prior(name, store, source, starts, gauges.read, gauges.sites) if gauges else None


def configured_study(config: Config) -> Study:
    prepared = Prepared(config.output)
    ensembles = prepared.manifest.ensembles(config)
    stores = {name: _open(prepared, name) for name in ensembles}
    roster = _Roster(prepared, list(ensembles.values()), config.seed)
    entrants, priors, notes = [], [], []
    for name, store in stores.items():
        if store.cases is None:
            if prior := _prior(name, ensembles[name], store, prepared):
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
            entrants.append(_entrant(name, ensembles[name], store, cases, roster))
    truth = prepared_gauges(prepared, ["test"])
    if truth is None:
        remedy = "give some stations the role `test`, or raise `holdout`"
        remedy = remedy if prepared.manifest.names("gauges") else "add a source of gauges"
        notes.insert(0, f"Nothing could be scored, since there is no test station: {remedy}.")
    elif unmatched := [one.name for one in entrants if not any(rival.kind == "forest" for rival in one.rivals)]:
        notes.append(
            f"No forest or other correction could be fitted as a rival to {', '.join(unmatched)}: "
            "the training and validation periods hold too few steps with gauge readings and its evidence."
        )
    loss = storage.join(config.output, "model", "loss.png")
    return Study(
        prepared.manifest.interval,
        [_with_baselines(entrant, entrants, prepared) for entrant in entrants],
        truth,
        priors,
        notes,
        [finding.model_dump() for finding in prepared.manifest.findings],
        storage.read_json(storage.join(config.output, "model", "fitted.json")) or {},
        storage.read_bytes(loss) if storage.exists(loss) else None,
        config.simulated,
    )
