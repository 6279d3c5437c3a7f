"""Fitting how a forecast loses its worth, from past forecasts that lie within the validation period."""

import dataclasses
import logging
import math

import numpy as np
import torch
from scipy.optimize import minimize

from primer_ray import storage
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble.drawing import Drawer
from primer_ray.ensemble.evidence import Evidence, forecast_evidence
from primer_ray.ensemble.leads import Leads
from primer_ray.ensemble.neighbourhoods import distribution_at
from primer_ray.ensemble.workers import load_drawer
from primer_ray.model.distribution import Distribution
from primer_ray.training.files import leads_url, weights_url
from primer_ray.tuning.calibration import quantiles
from primer_ray.tuning.trial import Trial, quantile_crps

logger = logging.getLogger(__name__)

_MOST_FIELDS = 400
_FEWEST_FIELDS = 10


def _past(prepared: Prepared, name: str, trial: Trial) -> list[tuple[Evidence, float, np.ndarray]]:
    """Forecast intervals that the judges observed, each with its lead in days and their readings."""
    forecast = prepared.forecast(name)
    starts, leads = forecast["init_time"].to_numpy(), forecast["lead_time"].to_numpy()
    valid = starts[:, None] + leads - prepared.interval
    usable = prepared.within("validate", valid) & (prepared.steps_at(valid) >= 0)
    usable &= prepared.within("validate", starts)[:, None]
    most = min(_MOST_FIELDS, 20_000_000 // math.prod(prepared.domain.shape))
    usable &= np.random.default_rng(0).random(usable.shape) < most / max(usable.sum(), 1)
    cases = []
    for start in np.flatnonzero(usable.any(1)):
        fields = prepared.on_domain(name, forecast[start].to_numpy())
        evidence = forecast_evidence(fields, starts[start], leads, prepared.interval, name)
        for lead in np.flatnonzero(usable[start] & np.isfinite(fields).any((1, 2))):
            observed = trial.observed(prepared.steps_at(valid[start, lead][None]))[0]
            cases.append((evidence[lead], leads[lead] / np.timedelta64(1, "D"), observed))
    return cases


@torch.no_grad()
def fit_leads(prepared: Prepared, drawer: Drawer, name: str) -> Leads:
    """The `Leads` with the lowest CRPS, among those whose trust never rises and whose stretch never falls."""
    card, fit = drawer.card, drawer.card.without_gauges
    if not card.conditional:
        return Leads()
    trial = Trial.of(prepared, card, assimilating=False)
    cases = _past(prepared, name, trial)
    if len(cases) < _FEWEST_FIELDS:
        return Leads()
    evidence, days, readings = zip(*cases, strict=True)
    observed, raw = np.stack(readings), np.stack([one.background[1, *trial.cells.T] for one in evidence])
    known = np.isfinite(observed + raw)
    if not observed[known].sum() > 0 < raw[known].sum():
        return Leads()
    gain = float(np.clip(observed[known].sum() / raw[known].sum(), 0.2, 5))

    def margins(backgrounds: list[np.ndarray | None]) -> Distribution:
        given = (dataclasses.replace(one, background=field) for one, field in zip(evidence, backgrounds, strict=True))
        found = [distribution_at(drawer.networks, card, one, trial.cells).parameters.cpu() for one in given]
        return Distribution(torch.stack(found)[known])

    informed = margins([one.background * gain for one in evidence]).stretched(fit.stretch, fit.lift)
    plain, truth, longest = margins([None] * len(cases)), torch.from_numpy(observed[known]), max(days)
    distinct, which = np.unique(np.broadcast_to(np.array(days)[:, None], known.shape)[known], return_inverse=True)

    def candidate(x: np.ndarray) -> Leads:
        return Leads(fitted=True, gain=gain, doubt=x[0], fading=x[1] / longest, stretch=x[2], growth=x[3] / longest)

    def cost(x: np.ndarray) -> float:
        leads = candidate(x)
        blend, spread = (
            torch.tensor([at(day) for day in distinct]).float()[which, None] for at in (leads.blend, leads.spread)
        )
        widened = informed.towards(plain, blend).widened(spread, card.transform.power)
        rain = quantiles(widened, card.transform) * fit.amount
        return float(quantile_crps(rain, truth).mean() / truth.mean())

    bounds = [(0, 0.9), (0, 4), (0.6, 2), (0, 2)]
    return candidate(minimize(cost, [0.05, 0.3, 1, 0.2], method="COBYQA", bounds=bounds, options={"maxfev": 80}).x)


def leads_for(output: str, name: str) -> Leads:
    """Fit a forecast source, and keep the fit beside the model for `Model.sample` and the service."""
    drawer = load_drawer(weights_url(output, 2))
    leads = fit_leads(Prepared(output), drawer, name)
    if leads.fitted:
        logger.info("%s: %s", name, ", ".join(f"{key} {value:.2f}" for key, value in leads if key != "fitted"))
    else:
        logger.warning("Too few forecasts of %s meet gauges in the validation period: its spread is assumed.", name)
    fits = storage.read_json(leads_url(output)) or {}
    storage.write_json(
        leads_url(output), fits | {name: {"model": drawer.card.fingerprint, "leads": leads.model_dump()}}
    )
    return leads
