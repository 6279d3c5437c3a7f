"""All the fits that follow stage 2, as tasks."""

from dataclasses import dataclass
from typing import Any

from primer_ray.data.prepared import Prepared
from primer_ray.ensemble.workers import kept
from primer_ray.mapper import Mapper
from primer_ray.progress import tracked
from primer_ray.training.card import Card, Sweep
from primer_ray.training.files import checkpoint_url
from primer_ray.tuning.calibration import calibrate
from primer_ray.tuning.tau import TAUS, try_tau


@dataclass(frozen=True)
class _Fits:
    output: str
    fingerprint: str

    def __call__(self, task: bool | tuple[str, float]) -> Any:
        prepared, drawer = kept(self.output, checkpoint_url(self.output, 2), self.fingerprint)
        return calibrate(prepared, drawer, task) if isinstance(task, bool) else try_tau(prepared, drawer, *task)


def tuned(output: str, card: Card, mapper: Mapper) -> Card:
    """The card with its settings fitted. Without gauges or a validation period the defaults stand."""
    if not card.conditional or not len(Prepared(output).steps("validate")):
        return card
    tasks = [True, False, *((name, tau) for name in card.names("grid") for tau in TAUS)]
    results = tracked(mapper(_Fits(output, card.fingerprint), tasks), "Fitting settings", len(tasks))
    found = dict(zip(tasks, results, strict=True))
    sweeps = {}
    for name in card.names("grid"):
        crps, rmse = map(list, zip(*(found[name, tau] for tau in TAUS), strict=True))
        if any(crps):
            sweeps[name] = Sweep(tau=list(TAUS), crps=crps, rmse=rmse, chosen=TAUS[crps.index(min(crps))])
    return card.model_copy(update={"with_gauges": found[True], "without_gauges": found[False], "sweeps": sweeps})
