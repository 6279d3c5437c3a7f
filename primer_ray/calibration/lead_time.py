"""Fitting how a forecast loses its worth, from past forecasts that lie within the validation period."""

import dataclasses
import logging
import math

import numpy as np
import torch
from scipy.optimize import minimize

from primer_ray.calibration.conditional import quantiles
from primer_ray.calibration.validation_set import ValidationSet, quantile_crps
from primer_ray.conditional.quantile_function import QuantileFunction
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble.evidence import Evidence, forecast_evidence
from primer_ray.ensemble.neighbourhoods import distribution_at
from primer_ray.ensemble.sampler import EnsembleSampler, load_sampler
from primer_ray.model.lead_time import LeadTimeDecay
from primer_ray.store import storage
from primer_ray.store.paths import leads_url, weights_url

logger = logging.getLogger(__name__)

_MOST_FIELDS = 400
_FEWEST_FIELDS = 10


def _past(prepared: Prepared, name: str, validation: ValidationSet) -> list[tuple[Evidence, float, np.ndarray]]:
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
            observed = validation.observed(prepared.steps_at(valid[start, lead][None]))[0]
            cases.append((evidence[lead], leads[lead] / np.timedelta64(1, "D"), observed))
    return cases


@torch.no_grad()
def fit_leads(prepared: Prepared, sampler: EnsembleSampler, name: str) -> LeadTimeDecay:
    """The `LeadTimeDecay` with the lowest CRPS, among those whose trust never rises and whose stretch never falls."""
    metadata, fit = sampler.metadata, sampler.metadata.without_gauges
    if not metadata.conditional:
        return LeadTimeDecay()
    validation = ValidationSet.of(prepared, metadata, assimilating=False)
    cases = _past(prepared, name, validation)
    if len(cases) < _FEWEST_FIELDS:
        return LeadTimeDecay()
    evidence, days, readings = zip(*cases, strict=True)
    observed, raw = np.stack(readings), np.stack([one.background[1, *validation.cells.T] for one in evidence])
    known = np.isfinite(observed + raw)
    if not observed[known].sum() > 0 < raw[known].sum():
        return LeadTimeDecay()
    gain = float(np.clip(observed[known].sum() / raw[known].sum(), 0.2, 5))

    def marginals(backgrounds: list[np.ndarray | None]) -> QuantileFunction:
        given = (dataclasses.replace(one, background=field) for one, field in zip(evidence, backgrounds, strict=True))
        found = [distribution_at(sampler.networks, metadata, one, validation.cells).parameters.cpu() for one in given]
        return QuantileFunction(torch.stack(found)[known])

    informed = marginals([one.background * gain for one in evidence]).inflated(fit.spread_inflation, fit.wet_offset)
    plain, truth, longest = marginals([None] * len(cases)), torch.from_numpy(observed[known]), max(days)
    distinct, which = np.unique(np.broadcast_to(np.array(days)[:, None], known.shape)[known], return_inverse=True)

    def candidate(x: np.ndarray) -> LeadTimeDecay:
        return LeadTimeDecay(
            fitted=True,
            gain=gain,
            blend_at_zero=x[0],
            blend_rate=x[1] / longest,
            spread_inflation=x[2],
            inflation_rate=x[3] / longest,
        )

    def cost(x: np.ndarray) -> float:
        leads = candidate(x)
        blend, spread = (
            torch.tensor([at(day) for day in distinct]).float()[which, None] for at in (leads.blend, leads.spread)
        )
        widened = informed.towards(plain, blend).widened(spread, metadata.transform.power)
        rain = quantiles(widened, metadata.transform) * fit.bias_factor
        return float(quantile_crps(rain, truth).mean() / truth.mean())

    bounds = [(0, 0.9), (0, 4), (0.6, 2), (0, 2)]
    return candidate(minimize(cost, [0.05, 0.3, 1, 0.2], method="COBYQA", bounds=bounds, options={"maxfev": 80}).x)


def leads_for(output: str, name: str) -> LeadTimeDecay:
    """Fit a forecast source, and keep the fit beside the model for `Model.sample` and the service."""
    sampler = load_sampler(weights_url(output, 2))
    leads = fit_leads(Prepared(output), sampler, name)
    if leads.fitted:
        logger.info("%s: %s", name, ", ".join(f"{key} {value:.2f}" for key, value in leads if key != "fitted"))
    else:
        logger.warning("Too few forecasts of %s meet gauges in the validation period: its spread is assumed.", name)
    fits = storage.read_json(leads_url(output)) or {}
    storage.write_json(
        leads_url(output), fits | {name: {"model": sampler.metadata.fingerprint, "leads": leads.model_dump()}}
    )
    return leads
