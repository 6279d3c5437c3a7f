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
from primer_ray.model.distribution import Distribution, quadrature
from primer_ray.training.card import Calibration
from primer_ray.tuning.trial import Trial, quantile_crps
from primer_ray.verify.scores import fair_crps

_MOST_CASES = 120_000
_TRUSTS = (0.0, 0.5, 1.0)
_LAGS = 8


def quantiles(margins: Distribution, transform: Transform) -> Tensor:
    """Rain in mm at the nodes of the quadrature, (node, case)."""
    return torch.from_numpy(transform.rain_from_root(margins.root(quadrature()[0]).numpy()))


def fit_margins(margins: Distribution, observed: Tensor, transform: Transform, storms: float) -> Calibration:
    """The stretch, amount and lift that keep the CRPS low and bring bias, wet share and spread over skill near 1.

    The CRPS alone hardly feels these. With few `storms` behind them they are mostly chance, and little is changed.
    """
    weights, wet = quadrature()[2], transform.scale / 16
    plain = float(quantile_crps(quantiles(margins, transform), observed).mean()) + 1e-9

    def candidate(x: np.ndarray) -> Calibration:
        return Calibration(stretch=np.exp(x[0]), amount=np.exp(x[1]), lift=x[2] / 4)

    def cost(x: np.ndarray) -> float:
        fit = candidate(x)
        rain = fit.amount * quantiles(margins.stretched(fit.stretch, fit.lift), transform)
        mean = weights @ rain
        ratios = [
            mean.mean() / observed.mean(),
            (weights @ (rain / wet).clamp(max=1)).mean() / (observed / wet).clamp(max=1).mean(),
            ((weights @ (rain - mean) ** 2).mean() / (mean - observed).square().mean()).sqrt(),
        ]
        # Spread over skill hangs on a few storms, so it counts for less.
        misfit = torch.stack(ratios).clamp(min=1e-6).log().square() @ torch.tensor([1, 1, 0.3])
        return float(quantile_crps(rain, observed).mean() / plain + misfit) + 10 / storms * float(x @ x)

    options = {"initial_tr_radius": 0.05, "final_tr_radius": 2e-3, "maxfev": 50}
    return candidate(minimize(cost, np.zeros(3), method="COBYQA", bounds=[(-0.5, 0.5)] * 3, options=options).x)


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
    memory, lasting = (axis.ravel() for axis in np.meshgrid(np.arange(0, 0.91, 0.02), np.arange(0, 0.51, 0.01)))
    misfit = (lasting[:, None] + (1 - lasting[:, None]) * memory[:, None] ** lags - found) ** 2 @ (1 / lags)
    return float(memory[misfit.argmin()]), float(lasting[misfit.argmin()])


def _fit_trust(trial: Trial, whole: Drawer, backgrounds: list[str | None], fit: Calibration) -> Calibration:
    """By the CRPS at each station and of the differences between stations, with the same noise for each trust."""
    drawer = Drawer(whole.card, whole.networks, trial.surroundings)
    steps, weights = trial.weighted_steps(max(int(trial.effort * min(25_000 / int(drawer.mask.sum()), 80)), 12))
    evidence = [trial.evidence(step, backgrounds[step % len(backgrounds)]) for step in steps]
    margins = [drawer.margins(one).stretched(fit.stretch, fit.lift) for one in evidence]

    def at_judges(trust: float) -> Tensor:
        noises = (MemberNoise(0, range(16), one, drawer.card.step, Calibration()) for one in evidence)
        drawn = (drawer.scores(*pair, trust)[:, *trial.cells.T] for pair in zip(margins, noises, strict=True))
        return torch.stack(list(drawn), 1)

    local = Distribution(torch.stack([one.parameters[*trial.cells.T] for one in margins]))
    others = np.argsort(np.abs(trial.cells[:, None] - trial.cells).sum(-1), axis=1, kind="stable")
    others = others[:, [min(rank, len(others) - 1) for rank in (1, 4, 16)]].T
    observed, plain, candidates, errors = trial.observed(steps), at_judges(0), [], []
    for trust in _TRUSTS:
        scores = at_judges(trust)
        swell = float(scores.std() / plain.std())
        drift = float(scores.mean() - swell * plain.mean())
        candidates.append(fit.model_copy(update={"trust": trust, "drift": drift, "swell": swell}))
        rain = np.moveaxis(drawer.rain(local, scores, candidates[-1]), 0, -1)
        between = fair_crps(rain[:, others] - rain[:, None], observed[:, others] - observed[:, None])
        errors.append([weights @ np.nansum(fair_crps(rain, observed), 1), weights @ np.nansum(between, (1, 2))])
    return candidates[int(np.argmin((np.array(errors) / (np.array(errors[0]) + 1e-9)).sum(1)))]


@torch.no_grad()
def calibrate(prepared: Prepared, drawer: Drawer, assimilating: bool) -> Calibration:
    card, transform = drawer.card, drawer.card.transform
    backgrounds: list[str | None] = [*card.names("grid")] or [None]
    trials = [Trial.of(prepared, card, assimilating)]
    if assimilating and len(trials[0].judges) < 40:  # few judges: let every station have its turn
        trials += [Trial.of(prepared, card, assimilating, fold) for fold in range(1, 5)]
    runs = [(trial, name) for trial in trials for name in backgrounds]
    most = min(_MOST_CASES // sum(len(trial.judges) for trial, _ in runs), 1500 // len(runs))
    steps = trials[0].runs(max(most, 20))
    rain = np.concatenate([trial.observed(steps) for trial, _ in runs], 1)
    known = torch.from_numpy(np.isfinite(rain))
    if not np.nansum(rain) > 0:
        return Calibration()

    def at_judges(step: int) -> Tensor:
        found = [
            distribution_at(drawer.networks, card, trial.evidence(step, name), trial.cells) for trial, name in runs
        ]
        return torch.cat([margins.parameters for margins in found]).cpu()

    margins = Distribution(torch.stack([at_judges(step) for step in steps]))
    # The effective number of wet days: the hours of one storm are not separate evidence.
    _, day = np.unique(prepared.times[steps].astype("datetime64[D]"), return_inverse=True)
    totals = np.bincount(day, np.nansum(rain, 1))
    storms = totals.sum() ** 2 / (totals**2).sum()
    fit = fit_margins(Distribution(margins.parameters[known]), torch.from_numpy(rain)[known], transform, storms)

    margins = margins.stretched(fit.stretch, fit.lift)
    scores, revealed = margins.expected_score(torch.from_numpy(transform.root(rain)).nan_to_num(), transform.dry)
    weight = transform.rain_from_root(margins.root(torch.tensor(1.0)).numpy()) + transform.trace
    memory, lasting = fit_persistence(scores.numpy(), revealed.numpy(), weight * known.numpy(), steps)
    return _fit_trust(trials[0], drawer, backgrounds, fit.model_copy(update={"memory": memory, "lasting": lasting}))
