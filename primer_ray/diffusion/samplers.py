"""Samplers, which run the diffusion backwards: from a noisy state, step by step, to a clean field."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from torch import Tensor

from primer_ray.diffusion.schedule import ALPHA, SIGMA

# E[x | x_t] for a state (member, row, column) and its step.
Denoiser: TypeAlias = Callable[[Tensor, int], Tensor]
# The next draw of mollified noise, (member, row, column).
Noise: TypeAlias = Callable[[], Tensor]

_LOG_RATIO = np.log(np.array(ALPHA) / np.maximum(SIGMA, 1e-9))  # λ = log(α/σ), kept finite at the clean step
# Above the one, a state holds next to no signal; below the other, next to no noise.
_NOISIEST, _CLEANEST = 996, 8
_RESAMPLED = 500  # the steps that are taken again to fit the gauges: the cleaner half of the schedule


class Sampler(Protocol):
    """A way to run the diffusion backwards."""

    def __call__(self, denoiser: Denoiser, state: Tensor, step: int, noise: Noise) -> Tensor:
        """Draw clean fields from p(x | x_t), given the state x_t at `step`, (member, row, column)."""


@dataclass(frozen=True)
class Ancestral:
    """The paper's sampler: every step of the schedule, each a draw from q(x_{t−1} | x_t, E[x | x_t]).

    It is that of Ho et al. 2020 (arXiv:2006.11239), with the resampling of Lugmayr et al. 2022 (arXiv:2201.09865).

    Attributes:
        passes: How often each of the last 500 steps is taken, with a step back in between, so that the field
            can adapt to inpainted points. With 5, a start at τ = 0.6 takes the paper's 2,600 calls.
    """

    passes: int = 1

    def __call__(self, denoiser: Denoiser, state: Tensor, step: int, noise: Noise) -> Tensor:
        for t in range(step, 0, -1):
            kept = ALPHA[t] / ALPHA[t - 1]
            beta, share = 1 - kept**2, (SIGMA[t - 1] / SIGMA[t]) ** 2
            for again in range(self.passes if t <= _RESAMPLED else 1):
                if again:
                    state = kept * state + math.sqrt(beta) * noise()
                mean = kept * share * state + ALPHA[t - 1] * beta / SIGMA[t] ** 2 * denoiser(state, t)
                state = mean + math.sqrt(beta * share) * noise()
        return state


@dataclass(frozen=True)
class Multistep:
    """The same reverse process in few calls: a second-order exponential integrator.

    It is SDE-DPM-Solver++(2M) of Lu et al. 2022 (arXiv:2211.01095), with the amount of fresh noise left free. With
    λ = log(α/σ), h = λ_s − λ_t and D the estimate extrapolated from the last two calls,

        x_s = (σ_s/σ_t) e^{−ηh} x_t + α_s (1 − e^{−(1+η)h}) D + σ_s √(1 − e^{−2ηh}) ξ.

    Attributes:
        calls: The most calls of the network.
        churn: η. 1 is the reverse SDE; more renews the noise faster, as resampling does.
    """

    calls: int = 16
    churn: float = 1

    def steps(self, first: int) -> list[int]:
        """Where the network is called: evenly in λ.

        Even steps in t would skip the few at the noisy end that decide how wet the whole domain is.
        """
        start = min(first, _NOISIEST)
        levels = np.linspace(_LOG_RATIO[start], _LOG_RATIO[_CLEANEST], self.calls)
        steps = np.abs(_LOG_RATIO - levels[:, None]).argmin(1)
        return sorted({first, *steps[steps < start].tolist()}, reverse=True)

    def __call__(self, denoiser: Denoiser, state: Tensor, step: int, noise: Noise) -> Tensor:
        steps = self.steps(step)
        earlier: tuple[Tensor, float] | None = None
        for t, s in itertools.pairwise(steps):
            h = float(_LOG_RATIO[s] - _LOG_RATIO[t])
            estimate = denoiser(state, t)
            target = estimate if earlier is None else estimate + h / (2 * earlier[1]) * (estimate - earlier[0])
            retained = math.exp(-self.churn * h)
            state = SIGMA[s] / SIGMA[t] * retained * state + ALPHA[s] * (1 - retained * math.exp(-h)) * target
            state = state + SIGMA[s] * math.sqrt(1 - retained**2) * noise()
            earlier = estimate, h
        return denoiser(state, steps[-1])
