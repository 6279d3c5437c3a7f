"""What the folds draw: the ensembles that gauges can score, for the same events in every fold."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from primer_ray.config import Ensemble
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble.events import choose_events
from primer_ray.ensemble.forecasts import forecast_events, is_forecast
from primer_ray.ensemble.method import errors_of
from primer_ray.errors import InputError
from primer_ray.verify.cases import Cases


def _cases(prepared: Prepared, spec: Ensemble) -> Cases:
    """Those of the ensemble's cases that lie in the test period."""
    if is_forecast(prepared, spec):
        events = forecast_events(prepared, spec)
        cases = Cases.of_forecast(events["init_time"], events["lead_time"], prepared.interval)
    else:
        cases = Cases.of_steps(choose_events(prepared, spec, prepared.times), prepared.interval)
    return cases[prepared.within("test", cases.start)]


@dataclass(frozen=True)
class Plan:
    """The ensembles of a cross-validation, by name.

    Attributes:
        specs: As the config has them, but that `events: record` is the test period.
        cases: Those that each is scored on.
        skipped: The others, each with the reason.
    """

    specs: dict[str, Ensemble]
    cases: dict[str, Cases]
    skipped: dict[str, str]

    @classmethod
    def of(cls, prepared: Prepared, ensembles: Mapping[str, Ensemble], skipped: Mapping[str, str]) -> Self:
        """`skipped` are those that the model cannot draw."""
        plan = cls({}, {}, dict(skipped))
        for name, spec in ensembles.items():
            if name in skipped:
                continue
            if not (spec.background or spec.gauges):
                plan.skipped[name] = "draws from a prior have no time, so no gauge can score them"
                continue
            spec = spec.model_copy(update={"events": "all"}) if spec.events == "record" else spec
            with errors_of(name):
                cases = _cases(prepared, spec)
            if len(cases):
                plan.specs[name], plan.cases[name] = spec, cases
            else:
                plan.skipped[name] = "none of its events lies in the test period"
        if not plan.specs:
            reasons = " ".join(f"{name}: {reason}." for name, reason in plan.skipped.items())
            raise InputError(f"No ensemble can be cross-validated. {reasons} Add one with a background or gauges.")
        return plan

    @property
    def in_folds(self) -> dict[str, Ensemble]:
        """As a fold draws them: at no points of the user's, and with the events named.

        Events that are chosen by the gauges' rain would otherwise differ from fold to fold.
        """
        found = {}
        for name, spec in self.specs.items():
            cases = self.cases[name]
            named = np.unique(cases.init_time if cases.is_forecast else cases.start).tolist()
            found[name] = spec.model_copy(update={"points": None, "events": "all" if spec.events == "all" else named})
        return found
