"""Fitting how a forecast that the model was not trained on loses its worth, from its runs before the test period."""

import dataclasses
import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from hashlib import sha256

import numpy as np
import torch
from scipy.optimize import minimize

from primer_ray.calibration.marginals import quantiles
from primer_ray.calibration.validation_set import ValidationSet, quantile_crps
from primer_ray.conditional.marginals import pooled
from primer_ray.conditional.quantile_function import QuantileFunction, quadrature
from primer_ray.data.forecasts import PreparedForecast
from primer_ray.data.prepared import Prepared
from primer_ray.data.storms import count_storms
from primer_ray.ensemble.evidence import Evidence, forecast_evidence
from primer_ray.ensemble.neighbourhoods import methods_at
from primer_ray.ensemble.sampler import EnsembleSampler, load_sampler
from primer_ray.model.checkpoint import Checkpoint
from primer_ray.model.lead_time import LeadTimeDecay, blended
from primer_ray.model.past_forecasts import FITTING_PERIODS, stored_run
from primer_ray.store import storage
from primer_ray.store.paths import leads_url, part_in_use, weights_url

logger = logging.getLogger(__name__)

_MOST_FIELDS, _MOST_CELL_FIELDS, _MOST_READINGS = 400, 20_000_000, 6000  # bound the work
_FEWEST_FIELDS = 10
_GAINS = (0.2, 5)  # beyond these, chance is likelier than such a bias
_BIAS_FACTORS = (0.6, 1.6)
_STORMS_FOR_HALF = 10  # with only this many, half of the drawn rain's bias is taken out
_SPREAD_PULL = 0.3  # of spread over skill towards 1, which the CRPS hardly feels


@dataclass(frozen=True)
class _Past:
    """Intervals of past runs, each as evidence with a plain background, and the readings then, (case, station)."""

    evidence: list[Evidence]
    observed: np.ndarray

    @classmethod
    def of(cls, prepared: Prepared, name: str, validation: ValidationSet) -> "_Past":
        forecast, step = PreparedForecast(prepared, name), prepared.interval
        seen = forecast.within(*FITTING_PERIODS)
        most = min(_MOST_FIELDS, _MOST_CELL_FIELDS // math.prod(prepared.domain.shape))
        chosen = np.zeros_like(seen)
        chosen[seen] = np.random.default_rng(0).random(seen.sum()) < most / max(seen.sum(), 1)
        evidence = []
        for position in np.flatnonzero(chosen.any(1)).tolist():
            run = stored_run(forecast, position)
            run = dataclasses.replace(run, leads=run.leads[seen[position]], rain=run.rain[seen[position]])
            for lead in forecast.leads[chosen[position]]:
                one = forecast_evidence({name: run}, run.issued, lead, step).debiased(lambda _: 1, step)
                evidence += [dataclasses.replace(one, runs={})] if one.available else []
        if not evidence:
            return cls([], np.zeros((0, 0)))
        return cls(evidence, validation.observed(prepared.steps_at(np.array([one.time for one in evidence]))))

    @property
    def digest(self) -> str:
        fields = [one.tobytes() for evidence in self.evidence for one in evidence.backgrounds.values()]
        times = [(str(one.issued), str(one.time)) for one in self.evidence]
        return storage.fingerprint(times, sha256(b"".join([*fields, self.observed.tobytes()])).hexdigest())


@torch.no_grad()
def _fit(sampler: EnsembleSampler, name: str, past: _Past, validation: ValidationSet) -> LeadTimeDecay:
    """The decay with the lowest CRPS, among those in which neither the blend nor the spread falls with lead time."""
    metadata, fit, evidence = sampler.metadata, sampler.metadata.without_gauges, past.evidence
    raw = np.stack([one.backgrounds[name][1, *validation.places.cells.T] for one in evidence])
    known = np.isfinite(past.observed + raw)
    observed_total, forecast_total = past.observed[known].sum(), raw[known].sum()
    if observed_total == 0 or forecast_total == 0:
        return LeadTimeDecay()
    gain = float(np.clip(observed_total / forecast_total, *_GAINS))
    if metadata.reads_as_trained([name]):  # the marginals of another forecast know how worth falls with lead time
        return LeadTimeDecay(fitted=True, gain=gain)

    def marginals(steps: Iterable[Evidence]) -> QuantileFunction:
        return pooled(methods_at(sampler.networks, steps, validation.places).cpu()[known], fit.shares)

    informed = marginals(one.scaled(gain) for one in evidence).inflated(fit.spread_inflation, fit.wet_offset)
    plain = marginals(dataclasses.replace(one, backgrounds={}) for one in evidence)
    days = np.array([one.lead_days(metadata.step) for one in evidence])
    distinct, which = np.unique(days[known.nonzero()[0]], return_inverse=True)
    truth, weights = torch.from_numpy(past.observed[known]), quadrature()[2]
    # A blend's mean is that of the two, so the bias of all the readings is known without blending them all.
    means = [fit.bias_factor * (weights @ quantiles(one, metadata.transform)) for one in (informed, plain)]
    times, first = np.unique([one.time for one in evidence], return_index=True)
    storms = count_storms(times, past.observed[first])
    some = np.random.default_rng(0).permutation(len(truth))[:_MOST_READINGS]
    informed, plain = (QuantileFunction(one.parameters[some]) for one in (informed, plain))

    def candidate(x: np.ndarray) -> tuple[LeadTimeDecay, torch.Tensor, torch.Tensor]:
        """With each reading's blend and spread."""
        rates = {"blend_rate": x[1] / days.max(), "inflation_rate": x[3] / days.max()}
        leads = LeadTimeDecay(fitted=True, gain=gain, blend_at_zero=x[0], spread_inflation=x[2], **rates)
        blend, spread = (
            torch.tensor([at(day) for day in distinct]).float()[which] for at in (leads.blend, leads.spread)
        )
        bias = float(truth.mean() / means[0].lerp(means[1], blend).mean().clamp(min=1e-9))
        leads.bias_factor = float(np.clip(bias, *_BIAS_FACTORS) ** (storms / (storms + _STORMS_FOR_HALF)))
        return leads, blend[some, None], spread[some, None]

    def cost(x: np.ndarray) -> float:
        leads, blend, spread = candidate(x)
        found = blended(informed, plain, blend, spread, metadata.transform.power)
        rain = fit.bias_factor * leads.bias_factor * quantiles(found, metadata.transform)
        mean = weights @ rain
        ratio = (weights @ (rain - mean) ** 2).mean() / (mean - truth[some]).square().mean()
        return float(quantile_crps(rain, truth[some]).mean().log() + _SPREAD_PULL * (ratio.log() / 2) ** 2)

    bounds, options = [(0, 0.9), (0, 4), (0.6, 2), (0, 2)], {"maxfev": 50, "initial_tr_radius": 0.2}
    return candidate(minimize(cost, [0.2, 0.3, 1, 0.2], method="COBYQA", bounds=bounds, options=options).x)[0]


def _leads_of(prepared: Prepared, weights: str, name: str) -> LeadTimeDecay:
    """Fit one forecast, unless the stored fit is of this model and these runs."""
    metadata, url = Checkpoint.header(weights).metadata, leads_url(prepared.output)
    if name in metadata.forecasts:
        return LeadTimeDecay(gain=metadata.forecasts[name].gain)
    validation = ValidationSet.of(prepared, metadata, assimilating=False) if metadata.conditional else None
    past = _Past.of(prepared, name, validation) if validation else _Past([], np.zeros((0, 0)))
    fits, stamp = storage.read_json(url) or {}, {"model": metadata.fingerprint, "runs": past.digest}
    if stamp.items() <= fits.get(name, {}).items():
        return LeadTimeDecay.read(url, fits[name]["leads"])
    enough = len(past.evidence) >= _FEWEST_FIELDS
    leads = _fit(load_sampler(weights), name, past, validation) if validation and enough else LeadTimeDecay()
    if leads.fitted:
        fitted = leads.model_dump(by_alias=False, exclude_defaults=True, exclude={"fitted"})
        logger.info("%s: %s", name, ", ".join(f"{key.replace('_', ' ')} {value:.2f}" for key, value in fitted.items()))
    else:
        logger.warning("Too few forecasts of %s meet gauges before the test period: its spread is assumed.", name)
    storage.write_json(url, fits | {name: stamp | {"leads": leads.model_dump()}})
    return leads


def leads_for(output: str, names: Sequence[str]) -> LeadTimeDecay:
    """For forecasts that are read together. Each one's fit is kept beside the model, for `Model.sample` too."""
    prepared, weights = Prepared(output), weights_url(output, part_in_use(output))
    return LeadTimeDecay.together({name: _leads_of(prepared, weights, name) for name in names})
