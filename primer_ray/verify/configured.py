"""From a config and its output folder to a study: which ensembles meet which baselines, on which cases."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from primer_ray.config import Config, Ensemble
from primer_ray.config.schema import Heaviest
from primer_ray.data.prepared import ASSIMILATED_ROLES, FITTING_ROLES, Prepared
from primer_ray.errors import InputError
from primer_ray.store import storage
from primer_ray.store.ensembles import ensemble_url
from primer_ray.verify.baselines.background import Background
from primer_ray.verify.cases import Cases
from primer_ray.verify.fields.study import field_studies
from primer_ray.verify.gauges import Gauges, prepared_gauges
from primer_ray.verify.roster import Roster, Sources
from primer_ray.verify.stores import Store
from primer_ray.verify.study import Baseline, Prior, StoredEnsemble, Study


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
    about |= {"background": spec.background, "gauges": spec.gauges}
    return about | ({"stations": "all"} if spec.stations == "all" else {})


def stored_ensemble(
    prepared: Prepared, name: str, spec: Ensemble, store: Store, cases: Cases, baselines: tuple[Baseline, ...] = ()
) -> StoredEnsemble:
    """One of a config's ensembles, with its background."""
    background = Background(prepared, spec.backgrounds) if spec.backgrounds else None
    if background and not background.cases("test").include(cases[prepared.within("test", cases.start)]):
        sources = " or ".join(spec.backgrounds)
        raise InputError(f"{store.url} holds times that are not in {sources}. Run `primer generate` again.")
    return StoredEnsemble(
        name,
        store,
        cases,
        baselines,
        background.fields if background else None,
        chosen_by_rain=isinstance(spec.events, Heaviest),
        about=_about(spec, store),
    )


def with_references(ensembles: list[StoredEnsemble], prepared: Prepared) -> list[StoredEnsemble]:
    """A reference ensemble has the same background, under a gridded source's prior that gauges never tuned."""

    def is_reference(one: StoredEnsemble) -> bool:
        return one.about["prior"] in prepared.manifest.names("grid") and one.store.attributes.get("stage") != 2

    def references(ensemble: StoredEnsemble) -> tuple[str, ...]:
        alike = [one for one in ensembles if one.about["background"] == ensemble.about["background"]]
        return tuple(one.name for one in alike if is_reference(one))

    return [one if is_reference(one) else replace(one, references=references(one)) for one in ensembles]


def skipped_notes(skipped: Mapping[str, str]) -> list[str]:
    return [f"{name} was skipped: {reason.rstrip('.')}." for name, reason in skipped.items()]


def unmatched_notes(ensembles: list[StoredEnsemble]) -> list[str]:
    """A sentence on the ensembles that meet no fitted baseline, if there are any."""
    unmatched = [one.name for one in ensembles if "forest" not in (other.kind for other in one.baselines)]
    return [
        f"No forest or other correction could be fitted as a baseline for {', '.join(unmatched)}: "
        "the training and validation periods hold too few steps with gauge readings and its evidence."
    ] * bool(unmatched)


def distance_to_gauge(truth: Gauges | None, assimilated: Gauges | None) -> np.ndarray | None:
    """From each test station to the nearest assimilated one, in km."""
    return assimilated.sites.nearest(truth.sites, 1)[0][:, 0] if truth and assimilated else None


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


def _has_seen_test_stations(spec: Ensemble, prepared: Prepared) -> bool:
    forecast = set(spec.backgrounds) & set(prepared.manifest.names("forecast"))
    return spec.stations == "all" and bool(spec.gauges) and not forecast


def configured_study(config: Config, skipped: Mapping[str, str] = {}) -> Study:
    """The config's ensembles over the test period, less those in `skipped`, whose reasons become notes."""
    prepared = Prepared(config.output)
    specs = {name: spec for name, spec in prepared.manifest.ensembles(config).items() if name not in skipped}
    independent = {name: spec for name, spec in specs.items() if not _has_seen_test_stations(spec, prepared)}
    sources = {name: Sources.of(spec, [prepared]) for name, spec in independent.items()}
    roster = Roster(list(sources.values()), lambda one: one.fit(prepared, config.seed))
    truth, notes = prepared_gauges(prepared, ["test"]), skipped_notes(skipped)
    ensembles, unscored, priors = [], [], []
    for name, spec in specs.items():
        store = _open(prepared, name)
        if store.cases is None:
            if prior := _prior(name, spec, store, prepared):
                priors.append(prior)
            else:
                notes.append(f"{name} has no source in the training period to compare its climate with.")
            continue
        cases = store.cases[prepared.within("test", store.cases.start)]
        if name not in independent:
            unscored.append(stored_ensemble(prepared, name, spec, store, cases if len(cases) else store.cases))
            notes.append(
                f"{name} is not scored: it assimilates every station (`stations: all`), so none is left to test it. "
                "`primer cross-validate` scores it, by withholding each station in turn."
            )
            continue
        if outside := len(store.cases) - len(cases):
            notes.append(
                f"{name}: {outside:,} of its {len(store.cases):,} steps lie outside the test period and are not scored."
            )
        if len(cases):
            ensemble = stored_ensemble(prepared, name, spec, store, cases, roster.baselines(sources[name]))
            gauges = sources[name].gauges
            given = prepared_gauges(prepared, ASSIMILATED_ROLES, gauges) if gauges else None
            ensembles.append(replace(ensemble, assimilated=given, distance=distance_to_gauge(truth, given)))
    fields = field_studies(prepared, ensembles)
    if truth is None:
        remedy = "give some stations the role `test`, or raise `holdout`"
        remedy = remedy if prepared.manifest.names("gauges") else "add a source of gauges"
        notes.insert(
            0, f"Nothing could be scored{' at gauges' if fields else ''}, since there is no test station: {remedy}."
        )
    else:
        notes += unmatched_notes(ensembles)
    loss = storage.join(config.output, "model", "loss.png")
    return Study(
        interval=prepared.manifest.interval,
        ensembles=with_references(ensembles, prepared),
        truth=truth,
        unscored=unscored,
        priors=priors,
        fields=fields,
        notes=notes,
        findings=[finding.model_dump() for finding in prepared.manifest.findings],
        fitted=storage.read_json(storage.join(config.output, "model", "fitted.json")) or {},
        loss_plot=storage.read_bytes(loss) if storage.exists(loss) else None,
        simulated=config.simulated,
        has_diffusion=config.model.diffusion,
    )
