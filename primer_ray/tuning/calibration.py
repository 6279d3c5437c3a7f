"""Spread, amount and persistence of the conditional method, and how far to follow the diffusion."""

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from primer_ray.data.prepared import Prepared
from primer_ray.data.transform import Transform
from primer_ray.ensemble.drawing import Drawer
from primer_ray.ensemble.neighbourhoods import distribution_at
from primer_ray.ensemble.noise import MemberNoise
from primer_ray.model.distribution import Distribution
from primer_ray.training.card import Calibration
from primer_ray.tuning.trial import Trial, fair_crps, quadrature, quantile_crps

_MOST_CASES = 120_000
_TRUSTS = (0, 0.5, 1)
_LAGS = 8


def quantiles(margins: Distribution, transform: Transform) -> Tensor:
    """Rain in mm at the nodes of the quadrature, (node, case)."""
    return torch.from_numpy(transform.rain_from_root(margins.root(quadrature()[0]).numpy()))


def fit_spread(
    margins: Distribution, observed: Tensor, transform: Transform, storms: float
) -> tuple[float, float]:
    """The stretch and amount that keep the CRPS low while bringing bias, and spread over skill, near 1.

    The CRPS alone hardly feels either. With few `storms` behind them both are mostly chance, and little is changed.
    """
    weights = quadrature()[2]
    plain = float(quantile_crps(quantiles(margins, transform), observed).mean()) + 1e-9

    def cost(logs: np.ndarray) -> float:
        rain = quantiles(margins.stretched(np.exp(logs[0])), transform) * np.exp(logs[1])
        mean = weights @ rain
        bias = (mean.mean() + 1e-9) / observed.mean()
        spread = ((weights @ (rain - mean) ** 2).mean() + 1e-9) / (mean - observed).square().mean()
        misfit = quantile_crps(rain, observed).mean() / plain + bias.log() ** 2 + (spread.log() / 2) ** 2 / 2
        return float(misfit) + 10 / storms * float(logs @ logs)

    options = {"initial_simplex": [[0, 0], [0.1, 0], [0, 0.1]], "xatol": 5e-3, "fatol": 1e-4}
    stretch, amount = np.exp(
        minimize(cost, np.zeros(2), method="Nelder-Mead", options=options).x.clip(-0.5, 0.5)
    )
    return float(stretch), float(amount)


def fit_persistence(
    scores: np.ndarray, revealed: np.ndarray, weight: np.ndarray, steps: np.ndarray
) -> tuple[float, float]:
    """Memory and lasting share, from the correlation lasting + (1 − lasting) memory^lag of the errors.

    Args:
        scores, revealed: As `Distribution.expected_score` gives them, (step, station).
        weight: Zero where missing; larger where errors are large, since those decide a sum's spread.
    """
    lags, found = np.arange(1, _LAGS + 1), []
    scores = scores / np.sqrt((weight * scores**2).sum() / (weight * revealed).sum())
    for lag in lags:
        pairs = np.flatnonzero(steps[lag:] - steps[: max(len(steps) - lag, 0)] == lag)
        both = np.sqrt(weight[pairs] * weight[pairs + lag])
        size = (both * revealed[pairs] * revealed[pairs + lag]).sum()
        found.append((both * scores[pairs] * scores[pairs + lag]).sum() / size if size else 0)
    memory, lasting = (
        axis.ravel() for axis in np.meshgrid(np.arange(0, 0.91, 0.02), np.arange(0, 0.51, 0.01))
    )
    misfit = (lasting[:, None] + (1 - lasting[:, None]) * memory[:, None] ** lags - found) ** 2 @ (1 / lags)
    return float(memory[misfit.argmin()]), float(lasting[misfit.argmin()])


def _fit_trust(trial: Trial, whole: Drawer, backgrounds: list[str | None], stretch: float) -> float:
    """By the CRPS at each station and of the differences between stations, with the same noise for each trust."""
    drawer, plain = Drawer(whole.card, whole.networks, trial.surroundings), Calibration()
    steps, weights = trial.weighted_steps(int(np.clip(60_000 / int(drawer.mask.sum()), 16, 96)))
    others = np.argsort(np.abs(trial.cells[:, None] - trial.cells).sum(-1), axis=1, kind="stable")
    others = others[:, [min(rank, len(others) - 1) for rank in (1, 4, 16)]].T
    totals = np.zeros((len(_TRUSTS), 2))
    for step, weight, observed in zip(steps, weights, trial.observed(steps), strict=True):
        evidence = trial.evidence(step, backgrounds[step % len(backgrounds)])
        margins = drawer.margins(evidence).stretched(stretch)
        for total, trust in zip(totals, _TRUSTS, strict=True):
            noise = MemberNoise(0, range(16), evidence, drawer.card.step, plain)
            rain = drawer.conditional(margins, noise, trust)[:, *trial.cells.T]
            between = fair_crps(rain[:, others] - rain[:, None], observed[others] - observed)
            total += weight * np.array([np.nansum(fair_crps(rain, observed)), np.nansum(between)])
    return _TRUSTS[int(np.argmin((totals / (totals[0] + 1e-9)).sum(1)))]


@torch.no_grad()
def calibrate(prepared: Prepared, drawer: Drawer, assimilating: bool) -> Calibration:
    card, transform = drawer.card, drawer.card.transform
    backgrounds: list[str | None] = [*card.names("grid")] or [None]
    trials = [Trial.of(prepared, card, assimilating)]
    if assimilating and len(trials[0].judges) < 40:  # few judges: let every station have its turn
        trials += [Trial.of(prepared, card, assimilating, fold) for fold in range(1, 5)]
    runs = [(trial, name) for trial in trials for name in backgrounds]
    # Each step's margins see all the gauges given, so thousands of them leave time for fewer steps.
    most = min(_MOST_CASES // sum(len(trial.judges) for trial, _ in runs), 1500 // len(runs))
    steps = trials[0].runs(max(most, 20))
    rain = np.concatenate([trial.observed(steps) for trial, _ in runs], 1)
    known = torch.from_numpy(np.isfinite(rain))
    if not np.nansum(rain) > 0:
        return Calibration()

    def at_judges(step: int) -> Tensor:
        found = [
            distribution_at(drawer.networks, card, trial.evidence(step, name), trial.cells)
            for trial, name in runs
        ]
        return torch.cat([margins.parameters for margins in found]).cpu()

    margins, totals = Distribution(torch.stack([at_judges(step) for step in steps])), np.nansum(rain, 1)
    storms = totals.sum() ** 2 / (totals**2).sum()  # the effective number of wet steps
    stretch, amount = fit_spread(
        Distribution(margins.parameters[known]), torch.from_numpy(rain)[known], transform, storms
    )

    margins = margins.stretched(stretch)
    scores, revealed = margins.expected_score(
        torch.from_numpy(transform.root(rain)).nan_to_num(), transform.dry
    )
    weight = transform.rain_from_root(margins.root(torch.tensor(1.0)).numpy()) + transform.trace
    memory, lasting = fit_persistence(scores.numpy(), revealed.numpy(), weight * known.numpy(), steps)
    trust = _fit_trust(trials[0], drawer, backgrounds, stretch)
    return Calibration(stretch=stretch, amount=amount, trust=trust, memory=memory, lasting=lasting)
