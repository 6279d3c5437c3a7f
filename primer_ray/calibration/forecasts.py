"""Calibrating the marginals of forecasts: their spread and bias, and how their errors persist over lead times.

Each station is judged by the fold that never learned to predict it, in all the past runs: the validation period of
an archive alone has too few storms to tell a bias from chance.
"""

import numpy as np
import torch

from primer_ray.calibration.marginals import belief_in, fit_corrections, fit_persistence
from primer_ray.conditional.forecast_marginals import FOLDS, ForecastMarginals
from primer_ray.conditional.quantile_function import PARAMETERS, QuantileFunction
from primer_ray.data.prepared import Prepared
from primer_ray.data.storms import count_storms
from primer_ray.model.metadata import Calibration, ModelMetadata
from primer_ray.model.networks import Networks
from primer_ray.model.past_forecasts import Cases, Stations, past_cases

_MOST_ROWS = 30_000  # bounds the work of the corrections' fit


def held_out(marginals: ForecastMarginals, cases: Cases, folds: np.ndarray) -> QuantileFunction:
    """Each reading's distribution from its station's fold, (case, station)."""
    parameters, guess = torch.ones(*cases.rain.shape, PARAMETERS), marginals.guess
    for fold in range(FOLDS):
        case, station = (np.isfinite(cases.rain) & (folds == fold)).nonzero()
        rows = guess(guess.centre.new_tensor(cases.inputs[case, station]), guess.left_out[station])
        parameters[case, station] = marginals.pooled(rows, fold).parameters.cpu()
    return QuantileFunction(parameters)


def fit_forecast_calibration(marginals: QuantileFunction, cases: Cases, metadata: ModelMetadata) -> Calibration:
    """From the distributions that `held_out` gives."""
    transform, known = metadata.transform, np.isfinite(cases.rain)
    ends, first = np.unique(cases.ends, return_index=True)
    belief = belief_in(count_storms(ends, cases.rain[first]), int(known.any(0).sum()))
    some = torch.from_numpy(np.random.default_rng(0).permutation(np.argwhere(known))[:_MOST_ROWS]).unbind(1)
    observed = torch.from_numpy(cases.rain)[some]
    fit = fit_corrections(QuantileFunction(marginals.parameters[some]), observed, transform, belief)

    marginals = marginals.inflated(fit.spread_inflation, fit.wet_offset)
    latent, revealed = marginals.expected_latent(
        torch.from_numpy(transform.forward(cases.rain)).nan_to_num(), transform.dry
    )
    weight = transform.rain_from_transformed(marginals.at(torch.tensor(1.0)).numpy()) + transform.trace
    leads, runs = (cases.ends - cases.issued) // metadata.step, np.unique(cases.issued, return_inverse=True)[1]
    steps = runs * 2**32 + leads  # so that no two runs' intervals are neighbours
    lag1, static = fit_persistence(latent.numpy(), revealed.numpy(), weight * known, steps)
    return fit.model_copy(update={"lag1_correlation": lag1, "static_share": static})


@torch.no_grad()
def calibrate_forecasts(prepared: Prepared, networks: Networks) -> dict[str, Calibration]:
    """For each of the model's `forecast_calibrations`."""
    (cases, _), folds = past_cases(prepared, networks.sites), Stations.of(prepared).fold
    return {
        name: fit_forecast_calibration(held_out(networks.forecasts.of(name), own, folds), own, networks.sites.metadata)
        for name, own in cases.items()
    }
