"""What an ensemble from forecasts is drawn for, and the evidence of each of its runs, from a prepared store."""

from functools import lru_cache

import numpy as np

from primer_ray.conditional.forecast_features import REACH, Run, latest_run
from primer_ray.config import Ensemble
from primer_ray.data.forecasts import PreparedForecast
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble.events import choose_events
from primer_ray.ensemble.evidence import Evidence, forecast_evidence
from primer_ray.model.past_forecasts import stored_run
from primer_ray.store import storage

_LEADS_A_READ = 16  # with those within reach of them: a long run of many members need not fit in memory
_MODELS_KEPT = 4  # whose last read is kept, since the next chunk is mostly the next lead time of the same run

_opened = lru_cache(_MODELS_KEPT)(PreparedForecast)


@lru_cache(_MODELS_KEPT)
def _part_of_run(forecast: PreparedForecast, position: int, part: int) -> Run:
    return stored_run(
        forecast, position, slice(max(part * _LEADS_A_READ - REACH, 0), (part + 1) * _LEADS_A_READ + REACH)
    )


def is_forecast(prepared: Prepared, spec: Ensemble) -> bool:
    return any(name in prepared.manifest.names("forecast") for name in spec.backgrounds)


def forecast_events(prepared: Prepared, spec: Ensemble) -> dict[str, np.ndarray]:
    """The ensemble's `init_time` and `lead_time`: all that any of its models has."""
    forecasts = [PreparedForecast(prepared, name) for name in spec.backgrounds]
    starts, leads = (
        np.unique(np.concatenate(axes)) for axes in zip(*((one.inits, one.leads) for one in forecasts), strict=True)
    )
    return {"init_time": choose_events(prepared, spec, starts, leads.max()), "lead_time": leads}


def evidence_of_run(prepared: Prepared, spec: Ensemble, issued: np.datetime64, lead: np.timedelta64) -> Evidence:
    """The evidence for one lead time of one start."""
    runs = {}
    for name in spec.backgrounds:
        forecast = _opened(prepared, name)
        if (position := latest_run(forecast.inits, issued)) is not None:
            nearest = np.abs(forecast.inits[position] + forecast.leads - (issued + lead)).argmin()
            runs[name] = _part_of_run(forecast, position, int(nearest) // _LEADS_A_READ)
    return forecast_evidence(runs, issued, lead, prepared.interval, spec.members)


def run_fingerprints(prepared: Prepared, spec: Ensemble, starts: np.ndarray) -> list[str]:
    """For each start, a digest of all the forecast values that any of its lead times is drawn from."""
    found: list[list[tuple[str, int] | None]] = []
    for name in spec.backgrounds:
        inits, digests = PreparedForecast(prepared, name).inits, prepared.digests(name)
        runs = (latest_run(inits, issued) for issued in starts)
        found.append([None if run is None else (str(inits[run]), int(digests[run])) for run in runs])
    return [storage.fingerprint(*models) for models in zip(*found, strict=True)]
