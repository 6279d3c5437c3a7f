"""Each member's random numbers, from (seed, time, member) alone, and correlated from one step to the next."""

import math

import numpy as np

from primer_ray.ensemble.evidence import Evidence
from primer_ray.model.metadata import Calibration

_LONGEST_MEMORY = 24  # steps
_FORGOTTEN = 0.05  # the weight below which an earlier step is left out


def memory_weights(lag1_correlation: float) -> np.ndarray:
    """w_j ∝ lag1_correlation^j, with Σ w² = 1."""
    reach = math.ceil(math.log(_FORGOTTEN) / math.log(lag1_correlation)) if lag1_correlation > _FORGOTTEN else 1
    weights = lag1_correlation ** np.arange(min(reach, _LONGEST_MEMORY), dtype=float)
    return weights / np.linalg.norm(weights)


def _number(time: np.datetime64 | None, unit: np.timedelta64) -> int:
    """Positive for any date, as a seed must be."""
    return 0 if time is None else int((time.astype("datetime64[s]") - np.datetime64("-1000-01-01", "s")) // unit)


class MemberNoise:
    """Standard normal draws: ε(t) = √s e + √(1 − s) Σ_j w_j e(t − j), where s is the static share.

    Every e is white noise with a seed of its own. A moving average needs no state from the step before, unlike
    an autoregression, so steps can be drawn in any order, on any machine.
    """

    def __init__(self, seed: int, members: range, evidence: Evidence, step: np.timedelta64, fit: Calibration) -> None:
        now, issued = _number(evidence.time, step), _number(evidence.issued, np.timedelta64(1, "m"))
        terms = {0: 1.0}
        if evidence.time is not None:
            changing = memory_weights(fit.lag1_correlation) * math.sqrt(1 - fit.static_share)
            terms = {now - lag: float(weight) for lag, weight in enumerate(changing)} | {1: math.sqrt(fit.static_share)}
        self._members = len(members)
        self._terms = [
            (weight, [np.random.default_rng([seed, member, issued, time]) for member in members])
            for time, weight in terms.items()
            if weight
        ]

    def __call__(self, *shape: int) -> np.ndarray:
        """The next draw, (member, *shape)."""
        noise = np.zeros((self._members, *shape), np.float32)
        white = np.empty_like(noise)
        for weight, streams in self._terms:
            for member, stream in zip(white, streams, strict=True):
                stream.standard_normal(dtype=np.float32, out=member)
            white *= weight
            noise += white
        return noise
