"""Calibrating the marginals: the pool's weights, their spread and bias, and how their errors persist in time.

Everything is judged at stations that a fold never learned to predict. The evidence is counted in storms and in
stations, not in readings: a thousand readings of two storms say little of the next one, and then little is changed.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from primer_ray.calibration.validation_set import ValidationSet, quantile_crps, usual_backgrounds
from primer_ray.conditional.marginals import pooled
from primer_ray.conditional.quantile_function import QuantileFunction, quadrature
from primer_ray.data.prepared import Prepared
from primer_ray.data.storms import count_storms
from primer_ray.data.transform import Transform
from primer_ray.ensemble.neighbourhoods import methods_at
from primer_ray.model.metadata import Calibration
from primer_ray.model.networks import Networks

_MOST_READINGS, _MOST_SAMPLES, _FEWEST_STEPS = 60_000, 1500, 20  # bound the work
_LAGS = 8  # steps, over which persistence is fitted
# What serves best over the cases of analysis/regions, with gauges (True) and without. A mean of quantiles is a little
# narrow and dry in its upper tail, which the factors make up for.
USUAL = {
    True: Calibration(kriging_share=0.15, forest_share=0.2, spread_inflation=1.06),
    False: Calibration(kriging_share=0.15, forest_share=0.4, spread_inflation=1.05, bias_factor=1.02),
}
# With a fine grid's many examples the network needs less help, and without gauges none.
_TAUGHT = {True: Calibration(kriging_share=0.075, forest_share=0.1, spread_inflation=1.06), False: Calibration()}
_STORMS_FOR_HALF, _STATIONS_FOR_HALF = 60, 20  # with only this many of either, a fit is followed half the way
_LIGHT_RAIN = 1 / 16  # of the mean wet amount; less counts as only partly wet, which makes the wet share smooth
_PULL = (1, 1, 0.1)  # towards 1 of bias, wet share, and spread over skill, which hangs on the fewest storms
_TIE_BREAK = 0.01  # of settings that do equally well, the one nearest to no change


def belief_in(storms: float, stations: int) -> float:
    """The luck of the weather and the luck of the stations both add to a fit's error."""
    return storms / (storms + _STORMS_FOR_HALF + storms * _STATIONS_FOR_HALF / stations)


@dataclass(frozen=True)
class HeldOut:
    """What the methods of the pool predicted at held-out stations.

    Attributes:
        parameters: (step, station, method, PARAMETERS). A station comes once for each background.
        rain: What it read, (step, station), mm; NaN where missing.
        belief: How far to follow a fit to them, from 0 to 1.
    """

    steps: np.ndarray
    parameters: Tensor
    rain: np.ndarray
    belief: float

    @classmethod
    def of(cls, prepared: Prepared, networks: Networks, assimilating: bool) -> "HeldOut":
        metadata = networks.sites.metadata
        splits = [ValidationSet.of_fold(prepared, metadata, assimilating, fold) for fold in range(metadata.folds)]
        runs = [(fold, one, names) for fold, one in enumerate(splits) for names in usual_backgrounds(metadata)]
        most = min(_MOST_READINGS // sum(len(one.targets) for _, one, _ in runs), _MOST_SAMPLES // len(runs))
        steps = splits[0].runs(max(most, _FEWEST_STEPS))
        found = [
            methods_at(networks, (one.evidence(step, names) for step in steps), one.places, fold=fold).cpu()
            for fold, one, names in runs
        ]
        rain = np.concatenate([one.observed(steps) for _, one, _ in runs], 1)
        stations = len(np.unique(np.concatenate([one.targets for one in splits])))
        return cls(steps, torch.cat(found, 1), rain, belief_in(count_storms(prepared.times[steps], rain), stations))

    @property
    def known(self) -> tuple[Tensor, Tensor]:
        """The parameters and the rain of each reading."""
        known = torch.from_numpy(np.isfinite(self.rain))
        return self.parameters[known], torch.from_numpy(self.rain)[known]


def quantiles(marginals: QuantileFunction, transform: Transform) -> Tensor:
    """Rain in mm at the nodes of the quadrature, (node, case)."""
    return torch.from_numpy(transform.rain_from_transformed(marginals.at(quadrature()[0]).numpy()))


def fit_pool(
    parameters: Tensor, observed: Tensor, transform: Transform, usual: Calibration, belief: float
) -> Calibration:
    """The shares with the lowest CRPS, drawn back towards the usual ones."""

    def cost(shares: np.ndarray) -> float:
        pool = pooled(parameters, (1 - shares.sum(), *shares))
        return float(quantile_crps(quantiles(pool, transform), observed).mean())

    fifths = [np.array([kriging, forest]) / 5 for kriging in range(6) for forest in range(6 - kriging)]
    kriging, forest = belief * min(fifths, key=cost) + (1 - belief) * np.array(usual.shares[1:])
    return Calibration(kriging_share=kriging, forest_share=forest)


def fit_corrections(marginals: QuantileFunction, observed: Tensor, transform: Transform, belief: float) -> Calibration:
    """The inflation, factor and offset that keep the CRPS low and bring bias, wet share and spread over skill near 1.

    The CRPS alone hardly feels these. On little evidence they are mostly chance, so only `belief` of it is followed.
    """
    weights, light = quadrature()[2], _LIGHT_RAIN * transform.scale

    def candidate(x: np.ndarray) -> Calibration:
        return Calibration(spread_inflation=np.exp(x[0]), bias_factor=np.exp(x[1]), wet_offset=x[2] / 4)

    def judged(x: np.ndarray) -> tuple[float, Tensor]:
        """The CRPS, and the logarithms of the three ratios."""
        fit = candidate(x)
        rain = fit.bias_factor * quantiles(marginals.inflated(fit.spread_inflation, fit.wet_offset), transform)
        mean = weights @ rain
        ratios = [
            mean.mean() / observed.mean(),
            (weights @ (rain / light).clamp(max=1)).mean() / (observed / light).clamp(max=1).mean(),
            ((weights @ (rain - mean) ** 2).mean() / (mean - observed).square().mean()).sqrt(),
        ]
        return float(quantile_crps(rain, observed).mean()) + 1e-9, torch.stack(ratios).clamp(min=1e-6).log()

    plain = judged(np.zeros(3))[0]

    def cost(x: np.ndarray) -> float:
        crps, ratios = judged(x)
        return crps / plain + float(ratios.square() @ torch.tensor(_PULL)) + _TIE_BREAK * float(x @ x)

    options = {"initial_tr_radius": 0.05, "final_tr_radius": 2e-3, "maxfev": 50}
    best = minimize(cost, np.zeros(3), method="COBYQA", bounds=[(-0.3, 0.3)] * 3, options=options).x
    return candidate(belief * best)


def fit_persistence(
    latent: np.ndarray, revealed: np.ndarray, weight: np.ndarray, steps: np.ndarray
) -> tuple[float, float]:
    """The lag-1 correlation r and static share s that best match the errors' correlation s + (1 − s) r^lag.

    Args:
        latent, revealed: As `QuantileFunction.expected_latent` gives them, (step, station).
        weight: Zero where missing; larger where errors are large, since those decide a sum's spread.
    """
    lags, found = np.arange(1, _LAGS + 1), []
    latent = latent / np.sqrt((weight * latent**2).sum() / (weight * revealed).sum())
    for lag in lags:
        pairs = np.flatnonzero(steps[lag:] - steps[: max(len(steps) - lag, 0)] == lag)
        both = np.sqrt(weight[pairs] * weight[pairs + lag])
        size = (both * revealed[pairs] * revealed[pairs + lag]).sum()
        found.append((both * latent[pairs] * latent[pairs + lag]).sum() / size if size else 0)
    lag1, static = (axis.reshape(-1, 1) for axis in np.meshgrid(np.arange(0, 0.91, 0.02), np.arange(0, 0.51, 0.01)))
    best = ((static + (1 - static) * lag1**lags - found) ** 2 @ (1 / lags)).argmin()
    return float(lag1[best, 0]), float(static[best, 0])


def fit_calibration(held_out: HeldOut, transform: Transform, usual: Calibration) -> Calibration:
    """All the settings but the flow's."""
    parameters, observed = held_out.known
    if not observed.sum() > 0:
        return usual
    pool = fit_pool(parameters, observed, transform, usual, held_out.belief)
    fit = fit_corrections(pooled(parameters, pool.shares), observed, transform, held_out.belief)

    marginals = pooled(held_out.parameters, pool.shares).inflated(fit.spread_inflation, fit.wet_offset)
    readings = torch.from_numpy(transform.forward(held_out.rain))
    latent, revealed = marginals.expected_latent(readings.nan_to_num(), transform.dry)
    weight = transform.rain_from_transformed(marginals.at(torch.tensor(1.0)).numpy()) + transform.trace
    lag1, static = fit_persistence(
        latent.numpy(), revealed.numpy(), weight * np.isfinite(held_out.rain), held_out.steps
    )
    return Calibration(
        # Single folds were judged, and it is their mean that draws.
        spread_inflation=fit.spread_inflation * usual.spread_inflation,
        bias_factor=fit.bias_factor * usual.bias_factor,
        wet_offset=fit.wet_offset,
        lag1_correlation=lag1,
        static_share=static,
        kriging_share=pool.kriging_share,
        forest_share=pool.forest_share,
    )


@torch.no_grad()
def calibrate_marginals(prepared: Prepared, networks: Networks, assimilating: bool) -> Calibration:
    """For ensembles with gauges, or for those without."""
    metadata = networks.sites.metadata
    usual = (_TAUGHT if metadata.taught else USUAL)[assimilating]
    if not len(prepared.steps("validate")):
        return usual
    held_out = HeldOut.of(prepared, networks, assimilating)
    return fit_calibration(held_out, metadata.transform, usual)
