"""Fitting how a forecast loses its worth, from past forecasts that lie within the validation period."""

import dataclasses
import logging
import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from scipy.optimize import minimize

from primer_ray.calibration.marginals import quantiles
from primer_ray.calibration.validation_set import ValidationSet, quantile_crps
from primer_ray.conditional.marginals import pooled
from primer_ray.conditional.quantile_function import QuantileFunction
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble.evidence import Evidence, forecast_evidence
from primer_ray.ensemble.neighbourhoods import methods_at
from primer_ray.ensemble.sampler import EnsembleSampler, load_sampler
from primer_ray.model.lead_time import LeadTimeDecay
from primer_ray.store import storage
from primer_ray.store.paths import leads_url, part_in_use, weights_url

logger = logging.getLogger(__name__)

_MOST_FIELDS = 400
_FEWEST_FIELDS = 10
_GAINS = (0.2, 5)  # beyond these, chance is likelier than such a bias


def _past(prepared: Prepared, name: str, validation: ValidationSet) -> list[tuple[Evidence, float, np.ndarray]]:
    """Forecast intervals that the targets observed, each with its lead in days and their readings."""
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
    """The decay with the lowest CRPS, among those in which neither the blend nor the spread falls with lead time."""
    metadata, fit = sampler.metadata, sampler.metadata.without_gauges
    if not metadata.conditional:
        return LeadTimeDecay()
    validation = ValidationSet.of(prepared, metadata, assimilating=False)
    cases = _past(prepared, name, validation)
    if len(cases) < _FEWEST_FIELDS:
        return LeadTimeDecay()
    evidence, days, readings = zip(*cases, strict=True)
    observed = np.stack(readings)
    raw = np.stack([one.backgrounds[name][1, *validation.places.cells.T] for one in evidence])
    known = np.isfinite(observed + raw)
    observed_total, forecast_total = observed[known].sum(), raw[known].sum()
    if observed_total == 0 or forecast_total == 0:
        return LeadTimeDecay()
    gain = float(np.clip(observed_total / forecast_total, *_GAINS))

    def marginals(steps: Iterable[Evidence]) -> QuantileFunction:
        return pooled(methods_at(sampler.networks, steps, validation.places).cpu()[known], fit.shares)

    informed = marginals(one.scaled(gain) for one in evidence).inflated(fit.spread_inflation, fit.wet_offset)
    plain = marginals(dataclasses.replace(one, backgrounds={}) for one in evidence)
    truth, longest = torch.from_numpy(observed[known]), max(days)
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


def leads_for(output: str, names: str | Sequence[str]) -> LeadTimeDecay:
    """Fit a forecast source, and keep the fit beside the model for `Model.sample` and the service."""
    name = names if isinstance(names, str) else names[0]
    sampler = load_sampler(weights_url(output, part_in_use(output)))
    leads = fit_leads(Prepared(output), sampler, name)
    if leads.fitted:
        fitted = (f"{key.replace('_', ' ')} {value:.2f}" for key, value in leads if key != "fitted")
        logger.info("%s: %s", name, ", ".join(fitted))
    else:
        logger.warning("Too few forecasts of %s meet gauges in the validation period: its spread is assumed.", name)
    fits = storage.read_json(leads_url(output)) or {}
    storage.write_json(
        leads_url(output), fits | {name: {"model": sampler.metadata.fingerprint, "leads": leads.model_dump()}}
    )
    return leads
