"""Spread, amount and persistence of the conditional method, and how far to follow the diffusion."""

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from primer_ray.calibration.validation_set import ValidationSet, quantile_crps
from primer_ray.conditional.quantile_function import QuantileFunction, quadrature
from primer_ray.data.prepared import Prepared
from primer_ray.data.transform import Transform
from primer_ray.ensemble.neighbourhoods import distribution_at
from primer_ray.ensemble.noise import MemberNoise
from primer_ray.ensemble.sampler import EnsembleSampler
from primer_ray.model.metadata import Calibration
from primer_ray.verify.scores import fair_crps

_MOST_CASES = 120_000
_FLOW_WEIGHTS = (0.0, 0.5, 1.0)
_LAGS = 8


def quantiles(marginals: QuantileFunction, transform: Transform) -> Tensor:
    """Rain in mm at the nodes of the quadrature, (node, case)."""
    return torch.from_numpy(transform.rain_from_transformed(marginals.at(quadrature()[0]).numpy()))


def fit_marginals(marginals: QuantileFunction, observed: Tensor, transform: Transform, storms: float) -> Calibration:
    """The stretch, amount and lift that keep the CRPS low and bring bias, wet share and spread over skill near 1.

    The CRPS alone hardly feels these. With few `storms` behind them they are mostly chance, and little is changed.
    """
    weights, wet = quadrature()[2], transform.scale / 16
    plain = float(quantile_crps(quantiles(marginals, transform), observed).mean()) + 1e-9

    def candidate(x: np.ndarray) -> Calibration:
        return Calibration(spread_inflation=np.exp(x[0]), bias_factor=np.exp(x[1]), wet_offset=x[2] / 4)

    def cost(x: np.ndarray) -> float:
        fit = candidate(x)
        rain = fit.bias_factor * quantiles(marginals.inflated(fit.spread_inflation, fit.wet_offset), transform)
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
    latent: np.ndarray, revealed: np.ndarray, weight: np.ndarray, steps: np.ndarray
) -> tuple[float, float]:
    """Memory and lasting share, from the correlation lasting + (1 − lasting) memory^lag of the errors.

    Args:
        scores, revealed: As `QuantileFunction.expected_score` gives them, (step, station).
        weight: Zero where missing; larger where errors are large, since those decide a sum's spread.
    """
    lags, found = np.arange(1, _LAGS + 1), []
    latent = latent / np.sqrt((weight * latent**2).sum() / (weight * revealed).sum())
    for lag in lags:
        pairs = np.flatnonzero(steps[lag:] - steps[: max(len(steps) - lag, 0)] == lag)
        both = np.sqrt(weight[pairs] * weight[pairs + lag])
        size = (both * revealed[pairs] * revealed[pairs + lag]).sum()
        found.append((both * latent[pairs] * latent[pairs + lag]).sum() / size if size else 0)
    lag1_correlation, static_share = (
        axis.ravel() for axis in np.meshgrid(np.arange(0, 0.91, 0.02), np.arange(0, 0.51, 0.01))
    )
    misfit = (static_share[:, None] + (1 - static_share[:, None]) * lag1_correlation[:, None] ** lags - found) ** 2 @ (
        1 / lags
    )
    return float(lag1_correlation[misfit.argmin()]), float(static_share[misfit.argmin()])


def _fit_flow_weight(
    validation: ValidationSet, whole: EnsembleSampler, backgrounds: list[str | None], fit: Calibration
) -> Calibration:
    """By the CRPS at each station and of the differences between stations, with the same noise for each trust."""
    sampler = EnsembleSampler(whole.metadata, whole.networks, validation.surroundings)
    steps, weights = validation.weighted_steps(
        max(int(validation.effort * min(25_000 / int(sampler.mask.sum()), 80)), 12)
    )
    evidence = [validation.evidence(step, backgrounds[step % len(backgrounds)]) for step in steps]
    marginals = [sampler.marginals(one).inflated(fit.spread_inflation, fit.wet_offset) for one in evidence]

    def at_targets(flow_weight: float) -> Tensor:
        noises = (MemberNoise(0, range(16), one, sampler.metadata.step, Calibration()) for one in evidence)
        drawn = (
            sampler.latent(*pair, flow_weight)[:, *validation.cells.T] for pair in zip(marginals, noises, strict=True)
        )
        return torch.stack(list(drawn), 1)

    local = QuantileFunction(torch.stack([one.parameters[*validation.cells.T] for one in marginals]))
    others = np.argsort(np.abs(validation.cells[:, None] - validation.cells).sum(-1), axis=1, kind="stable")
    others = others[:, [min(rank, len(others) - 1) for rank in (1, 4, 16)]].T
    observed, plain, candidates, errors = validation.observed(steps), at_targets(0), [], []
    for flow_weight in _FLOW_WEIGHTS:
        latent = at_targets(flow_weight)
        latent_std = float(latent.std() / plain.std())
        latent_mean = float(latent.mean() - latent_std * plain.mean())
        candidates.append(
            fit.model_copy(update={"flow_weight": flow_weight, "latent_mean": latent_mean, "latent_std": latent_std})
        )
        rain = np.moveaxis(sampler.rain(local, latent, candidates[-1]), 0, -1)
        between = fair_crps(rain[:, others] - rain[:, None], observed[:, others] - observed[:, None])
        errors.append([weights @ np.nansum(fair_crps(rain, observed), 1), weights @ np.nansum(between, (1, 2))])
    return candidates[int(np.argmin((np.array(errors) / (np.array(errors[0]) + 1e-9)).sum(1)))]


@torch.no_grad()
def calibrate(prepared: Prepared, sampler: EnsembleSampler, assimilating: bool) -> Calibration:
    metadata, transform = sampler.metadata, sampler.metadata.transform
    backgrounds: list[str | None] = [*metadata.names("grid")] or [None]
    validations = [ValidationSet.of(prepared, metadata, assimilating)]
    if assimilating and len(validations[0].targets) < 40:  # few judges: let every station have its turn
        validations += [ValidationSet.of(prepared, metadata, assimilating, fold) for fold in range(1, 5)]
    runs = [(validation, name) for validation in validations for name in backgrounds]
    most = min(_MOST_CASES // sum(len(validation.targets) for validation, _ in runs), 1500 // len(runs))
    steps = validations[0].runs(max(most, 20))
    rain = np.concatenate([validation.observed(steps) for validation, _ in runs], 1)
    known = torch.from_numpy(np.isfinite(rain))
    if not np.nansum(rain) > 0:
        return Calibration()

    def at_targets(step: int) -> Tensor:
        found = [
            distribution_at(sampler.networks, metadata, validation.evidence(step, name), validation.cells)
            for validation, name in runs
        ]
        return torch.cat([marginals.parameters for marginals in found]).cpu()

    marginals = QuantileFunction(torch.stack([at_targets(step) for step in steps]))
    # The effective number of wet days: the hours of one storm are not separate evidence.
    _, day = np.unique(prepared.times[steps].astype("datetime64[D]"), return_inverse=True)
    totals = np.bincount(day, np.nansum(rain, 1))
    storms = totals.sum() ** 2 / (totals**2).sum()
    fit = fit_marginals(QuantileFunction(marginals.parameters[known]), torch.from_numpy(rain)[known], transform, storms)

    marginals = marginals.inflated(fit.spread_inflation, fit.wet_offset)
    latent, revealed = marginals.expected_latent(torch.from_numpy(transform.forward(rain)).nan_to_num(), transform.dry)
    weight = transform.rain_from_transformed(marginals.at(torch.tensor(1.0)).numpy()) + transform.trace
    lag1_correlation, static_share = fit_persistence(latent.numpy(), revealed.numpy(), weight * known.numpy(), steps)
    return _fit_flow_weight(
        validations[0],
        sampler,
        backgrounds,
        fit.model_copy(update={"lag1_correlation": lag1_correlation, "static_share": static_share}),
    )
