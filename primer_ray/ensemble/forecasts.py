"""What an ensemble from forecasts is drawn for, and the evidence of each of its runs, from a prepared store."""

from hashlib import sha256

import numpy as np

from primer_ray.config import Ensemble
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble.events import choose_events
from primer_ray.ensemble.evidence import Evidence, forecast_evidence


def is_forecast(prepared: Prepared, spec: Ensemble) -> bool:
    return any(name in prepared.manifest.names("forecast") for name in spec.backgrounds)


def forecast_events(prepared: Prepared, spec: Ensemble) -> dict[str, np.ndarray]:
    """The ensemble's `init_time` and `lead_time`."""
    forecast = prepared.forecast(spec.backgrounds[0])
    starts, leads = forecast["init_time"].to_numpy().astype("datetime64[s]"), forecast["lead_time"].to_numpy()
    return {"init_time": choose_events(prepared, spec, starts, leads.max()), "lead_time": leads}


def evidence_of_run(prepared: Prepared, spec: Ensemble, issued: np.datetime64, lead: np.timedelta64) -> Evidence:
    """The evidence for one lead time of one run."""
    source = spec.backgrounds[0]
    run = prepared.forecast(source).sel(init_time=issued)
    fields, leads = prepared.on_domain(source, run.to_numpy()), run["lead_time"].to_numpy()
    return forecast_evidence(fields, issued, leads, prepared.interval, source)[int(np.flatnonzero(leads == lead)[0])]


def run_fingerprints(prepared: Prepared, spec: Ensemble, starts: np.ndarray) -> list[str]:
    """For each start, a digest of all the forecast values that any of its lead times is drawn from."""
    forecast = prepared.forecast(spec.backgrounds[0])
    return [sha256(forecast.sel(init_time=issued).to_numpy().tobytes()).hexdigest() for issued in starts]
