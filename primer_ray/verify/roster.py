"""Which baselines each ensemble meets, and what they are called."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Protocol, Self

import numpy as np

from primer_ray.config import Ensemble
from primer_ray.data.prepared import ASSIMILATED_ROLES, FITTING_ROLES, Prepared
from primer_ray.verify.baselines import KINDS, KINDS_WITH_GAUGES, KINDS_WITH_NEXT_STEP, Baselines
from primer_ray.verify.cases import Cases
from primer_ray.verify.sites import Sites
from primer_ray.verify.study import Baseline


@dataclass(frozen=True)
class Sources:
    """The sources of an ensemble's evidence. Ensembles with the same ones share their baselines.

    Attributes:
        roles: Of the stations of `gauges` that are known at each step.
    """

    backgrounds: tuple[str, ...] = ()
    gauges: str | None = None
    roles: tuple[str, ...] = ASSIMILATED_ROLES

    @classmethod
    def of(cls, spec: Ensemble, stores: Sequence[Prepared]) -> Self:
        """`stores` are a run's prepared store, or those of all its folds.

        A forecast has no gauges: their readings lie in its future.
        """
        if not spec.gauges or set(spec.backgrounds) & set(stores[0].manifest.names("forecast")):
            return cls(spec.backgrounds)
        present = {
            role for store in stores for role in store.stations(spec.gauges, ("train", *ASSIMILATED_ROLES))["role"]
        }
        if spec.stations == "all" and "train" in present:
            return cls(spec.backgrounds, spec.gauges, FITTING_ROLES)
        return cls(spec.backgrounds, spec.gauges if present - {"train"} else None)

    def fit(self, prepared: Prepared, seed: int) -> Baselines:
        return Baselines(prepared, self.backgrounds, self.gauges, seed, self.roles)


class Fitted(Protocol):
    """The baselines of one `Sources`: `Baselines`, or the members that the folds of a cross-validation kept."""

    kinds: list[str]

    def draw(self, kind: str, cases: Cases, sites: Sites, real_time: bool = False) -> np.ndarray: ...


class Roster:
    """Hands out baselines, so that ensembles with the same evidence share one fit and one name.

    A baseline's plain name, such as `forest`, goes to the first ensemble's evidence. Brackets say how another differs.
    """

    def __init__(self, every: Sequence[Sources], fit: Callable[[Sources], Fitted]) -> None:
        self._fit = cache(fit)
        self._usual_backgrounds = next((one.backgrounds for one in every if one.backgrounds), ())
        self._usual = {one.backgrounds: one for one in reversed(every) if one.gauges}
        self._baselines: dict[str, Baseline] = {}

    def _name(self, kind: str, sources: Sources) -> str:
        apart, usual = [], self._usual.get(sources.backgrounds, Sources())
        if sources.backgrounds != self._usual_backgrounds:
            apart.append(" + ".join(sources.backgrounds) or "no background")
        if kind in KINDS_WITH_GAUGES and sources.gauges != usual.gauges:
            apart.append(f"with {sources.gauges}" if sources.gauges else "no gauges")
        if kind in KINDS_WITH_GAUGES and sources.gauges and sources.roles != usual.roles:
            apart.append("assimilated stations" if sources.roles == ASSIMILATED_ROLES else "all stations")
        return f"{kind} ({', '.join(apart)})" if apart and kind != "climatology" else kind

    def baselines(self, sources: Sources) -> tuple[Baseline, ...]:
        chosen = []
        for kind in KINDS:
            # Climatology takes no evidence, so one serves every ensemble.
            fit = self._fit(Sources() if kind == "climatology" else sources)
            if kind in fit.kinds:
                name, draw = self._name(kind, sources), partial(fit.draw, kind)
                early = partial(draw, real_time=True) if kind in KINDS_WITH_NEXT_STEP else None
                chosen.append(self._baselines.setdefault(name, Baseline(name, kind, draw, early)))
        return tuple(chosen)
