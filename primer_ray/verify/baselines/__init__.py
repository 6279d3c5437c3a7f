"""Baselines: the established methods that an ensemble has to beat, given the same evidence.

Each kind has its own module. They share `predictors` (what is known at a station) and `history` (what they learn from).
"""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from primer_ray.data.prepared import Prepared
from primer_ray.verify.baselines.background import Background
from primer_ray.verify.baselines.boosting import Boosting
from primer_ray.verify.baselines.climatology import Climatology
from primer_ray.verify.baselines.dressing import Dressing
from primer_ray.verify.baselines.emos import Emos
from primer_ray.verify.baselines.forest import Forest
from primer_ray.verify.baselines.history import histories
from primer_ray.verify.baselines.kriging import Kriging
from primer_ray.verify.baselines.predictors import PredictorReader, Predictors, product_weights
from primer_ray.verify.baselines.quantile_mapping import QuantileMapping
from primer_ray.verify.cases import Cases
from primer_ray.verify.gauges import prepared_gauges
from primer_ray.verify.sites import Sites

KINDS = ("raw", "climatology", "quantile_mapping", "kriging", "dressed", "emos", "forest", "boosting")
KINDS_WITH_GAUGES = ("kriging", "forest", "boosting")
KINDS_WITH_NEXT_STEP = ("forest", "boosting")
MEMBERS = 50


class Baselines:
    """All the baselines for one set of evidence. Each is fitted when it is first drawn from.

    Args:
        prepared: The prepared store. Its static fields are all used.
        backgrounds: The gridded products or forecasts, any of which may be missing at a step.
        gauges: The source whose stations are known at each step.
        seed: Of the trees and of the members.
        roles: Of the stations that are known.

    Attributes:
        kinds: Those of `KINDS` that this evidence and its past support.

    Example:
        >>> baselines = Baselines(prepared, ("early", "era5"), "gauges")
        >>> sites = prepared_gauges(prepared, ["test"]).sites
        >>> members = baselines.draw("forest", baselines.background.cases("test"), sites)
    """

    def __init__(
        self,
        prepared: Prepared,
        backgrounds: tuple[str, ...],
        gauges: str | None,
        seed: int = 0,
        roles: Collection[str] = ("assimilate",),
    ) -> None:
        self.background = Background(prepared, backgrounds) if backgrounds else None
        self.assimilated = prepared_gauges(prepared, roles, gauges) if gauges else None
        self._reader = PredictorReader(prepared, self.background, self.assimilated)
        self._seed = seed
        self._latest: tuple[Cases, Sites, Predictors, np.ndarray] | None = None
        self.kinds = ["raw"] if backgrounds else []
        if past := histories(self._reader):
            self._past, self._tuning = past
            self.kinds += ["climatology", "quantile_mapping"] if backgrounds else ["climatology"]
            if self.assimilated or backgrounds:
                self.kinds.append("kriging" if self.assimilated else "dressed")
                self.kinds += ["emos"] if self.background and self.background.is_forecast else []
                self.kinds += ["forest", "boosting"]

    def draw(self, kind: str, cases: Cases, sites: Sites, real_time: bool = False) -> np.ndarray:
        """Members in mm, (case, site, member), at any stations. One that is assimilated does not see its own reading.

        `raw` has the background's own members, and `quantile_mapping` one. The others have `MEMBERS`, which are
        independent draws. With `real_time`, the background's next step is unknown.
        """
        if kind not in self.kinds:
            raise ValueError(f"This evidence supports {', '.join(self.kinds)}; not {kind}.")
        if kind == "raw":
            assert self.background
            return self.background.members(cases, sites)
        if kind == "quantile_mapping":
            return self._mapping.corrected(self._raw(cases, sites), sites)[..., None].astype(np.float32)
        uniforms = cases.uniforms(self._seed, kind, (len(sites), MEMBERS))
        if kind == "climatology":
            return self._climatology.members(cases, sites, uniforms)
        given, guesses = self._evidence(cases, sites)
        given = given.in_real_time() if real_time else given
        by_row = uniforms.reshape(-1, MEMBERS)
        if kind == "emos":
            members = self._emos.members(given, cases, sites, by_row)
        elif kind == "forest":
            members = self._forest.members(given, guesses, by_row)
        elif kind == "boosting":
            members = self._boosting.members(given, guesses, by_row)
        else:
            members = self._dressing.members(guesses, by_row)
        return members.reshape(uniforms.shape).astype(np.float32)

    def _evidence(self, cases: Cases, sites: Sites) -> tuple[Predictors, np.ndarray]:
        """The predictors and the first guess. The latest are kept, since one kind after another asks for them."""
        if self._latest is None or self._latest[0] is not cases or self._latest[1] is not sites:
            given = self._reader.read(cases, sites)
            self._latest = cases, sites, given, self._first_guess(given)
        return self._latest[2:]

    def _raw(self, cases: Cases, sites: Sites) -> np.ndarray:
        assert self.background
        return self.background.at(cases, sites)

    def _first_guess(self, given: Predictors) -> np.ndarray:
        """The single value that the others start from: kriged, or without gauges the lightly smoothed background."""
        return self._kriging.estimate(given) if self.assimilated else given.smooth[:, 0] @ self._weights

    @cached_property
    def _weights(self) -> np.ndarray:
        return product_weights(self._past.predictors, self._past.observed)

    @cached_property
    def _guesses(self) -> tuple[np.ndarray, np.ndarray]:
        return self._first_guess(self._past.predictors), self._first_guess(self._tuning.predictors)

    @cached_property
    def _climatology(self) -> Climatology:
        return Climatology.fit(self._past, self._tuning)

    @cached_property
    def _mapping(self) -> QuantileMapping:
        past, tuned = (self._raw(history.cases, history.sites) for history in (self._past, self._tuning))
        return QuantileMapping.fit(self._past, past, self._tuning, tuned)

    @cached_property
    def _kriging(self) -> Kriging:
        return Kriging.tune(self._tuning, self._weights)

    @cached_property
    def _dressing(self) -> Dressing:
        past, tuned = self._guesses
        return Dressing.fit(past, self._past.observed, self._tuning, tuned)

    @cached_property
    def _emos(self) -> Emos:
        return Emos.fit(self._past, self._tuning)

    @cached_property
    def _forest(self) -> Forest:
        past, tuned = self._guesses
        return Forest.fit(self._past, past, self._tuning, tuned, self._seed)

    @cached_property
    def _boosting(self) -> Boosting:
        past, tuned = self._guesses
        return Boosting.fit(self._past, past, self._tuning, tuned, self._seed)
