"""The classical methods that an ensemble has to beat, given the same evidence.

rivals = Rivals(Prepared(output), background="early", gauges="gauges")
members = rivals.draw("forest", cases, sites)
"""

from functools import cached_property

import numpy as np

from primer_ray.data.prepared import Prepared
from primer_ray.verify.baselines.climatology import Climatology
from primer_ray.verify.baselines.dressing import Dressing
from primer_ray.verify.baselines.forest import Forest
from primer_ray.verify.baselines.history import histories
from primer_ray.verify.baselines.kriging import Kriging
from primer_ray.verify.baselines.predictors import Background, Evidence, Predictors
from primer_ray.verify.baselines.quantile_mapping import QuantileMapping
from primer_ray.verify.cases import Cases
from primer_ray.verify.gauges import prepared_gauges
from primer_ray.verify.sites import Sites

KINDS = ("raw", "climatology", "quantile_mapping", "kriging", "dressed", "forest")
MEMBERS = 50


class Rivals:
    """The rivals for one background and one source of gauges. Each is fitted when it is first drawn from.

    Attributes:
        kinds: Those that this evidence and its past support.
    """

    def __init__(self, prepared: Prepared, background: str | None, gauges: str | None, seed: int = 0) -> None:
        self.background = Background(prepared, background) if background else None
        self.assimilated = prepared_gauges(prepared, ["assimilate"], gauges) if gauges else None
        self._evidence = Evidence(prepared, self.background, self.assimilated)
        self._seed = seed
        self.kinds = ["raw"] if background else []
        if past := histories(self._evidence):
            self._past, self._tuning = past
            self.kinds += ["climatology", "quantile_mapping"] if background else ["climatology"]
            if self.assimilated or background:
                self.kinds += ["kriging" if self.assimilated else "dressed", "forest"]

    def draw(self, kind: str, cases: Cases, sites: Sites) -> np.ndarray:
        """Members (case, site, member) at any stations; one that is assimilated is left out of its own."""
        if kind not in self.kinds:
            raise ValueError(f"This evidence supports {', '.join(self.kinds)}; not {kind}.")
        if kind == "raw":
            return self._raw(cases, sites)[..., None]
        if kind == "quantile_mapping":
            return self._mapping.corrected(self._raw(cases, sites), sites)[..., None].astype(np.float32)
        uniforms = cases.uniforms(self._seed, kind, (len(sites), MEMBERS))
        if kind == "climatology":
            return self._climatology.members(cases, sites, uniforms)
        given = self._evidence.predictors(cases, sites)
        guess = self._guess(given)
        if kind == "forest":
            members = self._forest.members(given, guess, uniforms.reshape(-1, MEMBERS))
        else:
            members = self._dressing.members(guess, uniforms.reshape(-1, MEMBERS))
        return members.reshape(uniforms.shape).astype(np.float32)

    def _raw(self, cases: Cases, sites: Sites) -> np.ndarray:
        assert self.background
        return self.background.at(cases, sites)

    def _guess(self, given: Predictors) -> np.ndarray:
        """The single value that is dressed: kriged, or without gauges the lightly smoothed background."""
        return self._kriging.estimate(given) if self.assimilated else given.smooth[:, 0]

    @cached_property
    def _guesses(self) -> tuple[np.ndarray, np.ndarray]:
        return self._guess(self._past.predictors), self._guess(self._tuning.predictors)

    @cached_property
    def _climatology(self) -> Climatology:
        return Climatology.fit(self._past, self._tuning)

    @cached_property
    def _mapping(self) -> QuantileMapping:
        past, tuned = (self._raw(history.cases, history.sites) for history in (self._past, self._tuning))
        return QuantileMapping.fit(self._past, past, self._tuning, tuned)

    @cached_property
    def _kriging(self) -> Kriging:
        return Kriging.tune(self._tuning)

    @cached_property
    def _dressing(self) -> Dressing:
        past, tuned = self._guesses
        return Dressing.fit(past, self._past.observed, self._tuning, tuned)

    @cached_property
    def _forest(self) -> Forest:
        past, tuned = self._guesses
        return Forest.fit(self._past, past, self._tuning, tuned, self._seed)
