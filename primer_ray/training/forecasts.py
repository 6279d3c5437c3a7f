"""Training the marginals of forecasts on past runs: one task, beside the folds of the analyses' marginals."""

import math
from collections.abc import Callable, Iterable

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor, nn

from primer_ray.conditional.forecast_features import CLIMATE, FEATURES, known_mean
from primer_ray.conditional.forecast_marginals import (
    FOLDS,
    PLACE,
    FirstGuess,
    ForecastMarginals,
    Regression,
    forest_unit,
)
from primer_ray.conditional.forest import fitted_quantiles
from primer_ray.conditional.quantile_function import LENGTHS, SLOPES, QuantileFunction, quadrature
from primer_ray.data.forecasts import PreparedForecast
from primer_ray.data.prepared import Prepared
from primer_ray.data.storms import count_storms, shrinkage_after
from primer_ray.data.transform import Transform
from primer_ray.errors import InputError
from primer_ray.model.checkpoint import Checkpoint
from primer_ray.model.forecasts import CALENDAR, ForecastModel
from primer_ray.model.metadata import TOGETHER, Calibration, ModelMetadata, TrainedForecast
from primer_ray.model.past_forecasts import Cases, Stations, chosen_intervals, coarseness_of, past_cases
from primer_ray.model.site_features import SiteFeatures
from primer_ray.training.forest import grow_forest
from primer_ray.training.marginal_losses import correlation_loss

_FEWEST_READINGS = 30  # that met a forecast: with fewer, not even its bias can be told
_GAINS = (0.1, 10)
_SEASONAL_WEEKS = 48  # of the year's 52: with fewer in the archive, the season is no input
_ROWS_A_READING, _MOST_ROWS = 3, 40_000  # the lead times that end at one reading add little to each other
# Penalties on standardised coefficients, as the number of readings that they weigh as much as.
_RIDGES, _REGRESSION_RIDGE = (30, 100, 300, 1000, 3000), 2
_LASTING_RIDGE = 5  # stations: what never changes at a site is learned from only as many cases as there are stations
_BLOCKS = 4  # of time, each left out in turn to choose among the ridges
_LENGTHS, _NUGGETS = (0.5, 1.5, 4), (0.3, 1, 3)  # tried in kriging the stations' residuals; lengths in gauge spacings
_READINGS_FOR_NUGGET = 20  # a station's mean over this many readings is as uncertain as places are different
_MEAN_WEIGHT = 0.1  # of the mean's deviance in the loss
_TREES, _LEAF_FOR_ROWS, _SMALLEST_LEAF = 12, 0.5, 15  # a leaf holds this multiple of the root of the number of rows
_WET_READINGS_A_STEP, _NETWORK_STEPS = 5, (20, 400)  # a network that sees few wet readings often learns them by heart
_BATCH, _LEARNING_RATE, _WEIGHT_DECAY, _INPUT_NOISE = 256, 0.015, 0.1, 0.15
_CORRELATED_CASES, _CORRELATED_STATIONS = 120, 32

_LATENT, _LEVELS, _WEIGHTS = quadrature(25, highest=3.6)
_BASIS = QuantileFunction(torch.eye(1 + SLOPES)).at(_LATENT).T  # takes a median and slopes to the quantiles


def survey_forecast(forecast: PreparedForecast, stations: Stations, transform: Transform) -> TrainedForecast:
    """A forecast's bias against the gauges, how closely it follows them, and what its archive covers."""
    chosen = chosen_intervals(forecast, stations)
    (rows, columns), means = stations.position.astype(int).T, [np.zeros((0, len(stations.chosen)))]
    for run in np.flatnonzero(chosen.any(1)):
        means.append(known_mean(forecast.at_cells(rows, columns, np.array([run]))[0, chosen[run]], 1))
    predicted, observed = np.concatenate(means), stations.readings(forecast.steps[chosen])
    both = np.isfinite(predicted + observed)
    if both.sum() < _FEWEST_READINGS or not (observed[both].any() and predicted[both].any()):
        raise InputError(
            f"sources.{forecast.name}.train: its runs meet {both.sum()} gauge readings in periods.train and "
            f"periods.validate, and training needs {_FEWEST_READINGS}, with rain in some and in the forecast. "
            "Move the periods onto its archive, or remove `train: true`."
        )
    pair = transform.forward(np.stack([observed[both], predicted[both]]))
    explained = np.clip(np.corrcoef(pair)[0, 1] if pair.std(1).all() else 0, 0.1, 0.95) ** 2
    met = both.any(1)
    weeks = np.unique(forecast.starts[chosen][met].astype("datetime64[W]").astype(int) % 52)
    return TrainedForecast(
        gain=float(np.clip(observed[both].sum() / predicted[both].sum(), *_GAINS)),
        weight=float(explained / (1 - explained)) ** 2,
        members=forecast.members,
        coarseness=coarseness_of(forecast),
        leads=forecast.leads[np.unique(chosen.nonzero()[1][met])].astype(int).tolist(),
        seasonal=len(weeks) >= _SEASONAL_WEEKS,
    )


def forecast_loss(quantiles: Tensor, observed: Tensor, transform: Transform) -> Tensor:
    """`marginal_losses.quantile_loss` at fixed levels, as L-BFGS needs, and the Poisson deviance of the mean.

    The CRPS hardly feels the far tail, where much of the rain of a forecast with little skill lies: alone, it leaves
    the mean too dry.

    Args:
        quantiles: Medians and slopes, (row, 1 + SLOPES), for the transformed readings `observed`.
    """
    predicted, observed = quantiles @ _BASIS, observed[:, None]
    rain, observed_rain = predicted.clamp(min=1e-4) ** (1 / transform.power), observed ** (1 / transform.power)
    transformed = torch.where(observed > 0, observed - predicted, (transform.dry - predicted).clamp(max=0))
    error = observed_rain - rain
    pinball = _LEVELS.T * (transformed + error) + (-transformed).relu() + (-error).relu()
    mean = rain @ _WEIGHTS + 0.01
    return (pinball @ _WEIGHTS + _MEAN_WEIGHT * (mean - (observed_rain[:, 0] + 0.01) * mean.log())).mean()


def _minimise(parameters: Iterable[Tensor], cost: Callable[[], Tensor], iterations: int) -> None:
    optimiser = torch.optim.LBFGS(parameters, max_iter=iterations, history_size=15, line_search_fn="strong_wolfe")

    def evaluate() -> Tensor:
        optimiser.zero_grad()
        (value := cost()).backward()
        return value

    optimiser.step(evaluate)


def _ridge_regression(inputs: Tensor, outcome: Tensor, least: Tensor, readings: int) -> Tensor:
    """The slopes under the penalty, beyond each input's `least`, that best predicts a season that it never saw.

    The rows are in the order of time.
    """

    def solved(rows: Tensor, ridge: float) -> Tensor:
        moments = inputs[rows].T @ inputs[rows] / len(rows) + torch.diag(least + ridge / readings)
        return torch.linalg.solve(moments, inputs[rows].T @ outcome[rows] / len(rows))

    def error(ridge: float) -> float:
        left_out = ((every[block != number], block == number) for number in range(_BLOCKS))
        return sum(float((inputs[out] @ solved(rest, ridge) - outcome[out]).square().sum()) for rest, out in left_out)

    every = torch.arange(len(inputs))
    block = every * _BLOCKS // len(every)
    return solved(every, min(_RIDGES, key=error))


def fit_first_guess(
    guess: FirstGuess,
    inputs: Tensor,
    observed: Tensor,
    station: np.ndarray,
    ground: np.ndarray,
    readings: int,
    spacing: float,
) -> None:
    """Ridge regression, then kriging of the stations' mean residuals with the best leave-one-out error."""
    deviation = inputs.std(0, correction=0)
    guess.centre, guess.deviation = inputs.mean(0), torch.where(deviation > 1e-4, deviation, torch.inf)
    standard = guess.standardised(inputs)[:, :-PLACE]
    lasting = torch.zeros(standard.shape[1])
    lasting[CLIMATE] = lasting[FEATURES + CALENDAR :] = _LASTING_RIDGE / len(np.unique(station))
    slopes = _ridge_regression(standard.double(), (observed - observed.mean()).double(), lasting, readings)
    guess.coefficients = torch.cat([observed.mean()[None], slopes.float(), torch.zeros(PLACE)])

    count = np.bincount(station, minlength=len(ground)) * readings / len(station)
    errors = (observed - guess.regressed(guess.standardised(inputs))).numpy()
    residual = np.bincount(station, errors, len(ground)) / np.bincount(station, minlength=len(ground)).clip(min=1)
    apart, trials = cdist(ground, ground), []
    for length in spacing * np.array(_LENGTHS):
        for nugget in _NUGGETS:
            inverse = np.linalg.inv(np.exp(-apart / length) + np.diag(nugget + _READINGS_FOR_NUGGET / (count + 1e-6)))
            dual = inverse @ residual
            missed = dual / np.diag(inverse)  # each station's error when it is left out (Dubrule 1983)
            trials.append((count @ missed**2, length, dual, residual - missed))
    _, *best = min(trials, key=lambda trial: trial[0])
    guess.length, guess.dual, guess.left_out = (torch.tensor(one, dtype=torch.float32) for one in best)
    guess.ground = torch.tensor(ground, dtype=torch.float32)


def _fit_regression(
    regression: nn.Module, rows: Tensor, observed: Tensor, readings: float, transform: Transform
) -> None:
    terms = Regression.terms(rows)

    def cost() -> Tensor:
        own = dict(regression.named_parameters())
        roughness = own["shape"][1:].diff().square().sum() + own["growth"].square().sum()
        penalty = (_REGRESSION_RIDGE * own["coefficients"].square().sum() + roughness) / readings
        return 10 * (forecast_loss(regression(rows, terms), observed, transform) + penalty)

    _minimise(regression.parameters(), cost, 25)


def _fit_network(network: nn.Module, rows: Tensor, observed: Tensor, readings: float, transform: Transform) -> None:
    steps = int(np.clip(readings * float((observed > 0).float().mean()) / _WET_READINGS_A_STEP, *_NETWORK_STEPS))
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=_WEIGHT_DECAY, fused=True)
    noise = nn.functional.pad(torch.full([rows.shape[1] - 2], _INPUT_NOISE), (2, 0))
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = _LEARNING_RATE * (1 - step / steps)
        batch = torch.randint(len(rows), [_BATCH])
        optimiser.zero_grad()
        forecast_loss(
            network(rows[batch] + noise * torch.randn(_BATCH, len(noise))), observed[batch], transform
        ).backward()
        optimiser.step()
    network.eval()


def _fit_copula(marginals: ForecastMarginals, cases: Cases, transform: Transform, random: np.random.Generator) -> None:
    """The lengths' shares, from clusters of stations. Those that the network cannot tell apart stay equal."""
    guess, reporting = marginals.guess, np.isfinite(cases.rain)
    chosen = random.permutation(np.flatnonzero(reporting.any(1)))[:_CORRELATED_CASES]
    centres = [random.choice(np.flatnonzero(reporting[case])) for case in chosen]
    remoteness = cdist(guess.ground[centres], guess.ground) * random.exponential(size=reporting[chosen].shape)
    near = np.argsort(np.where(reporting[chosen], remoteness, np.inf), 1)[:, :_CORRELATED_STATIONS]
    observed = torch.from_numpy(transform.forward(cases.rain[chosen[:, None], near]))
    with torch.no_grad():
        rows = guess(torch.from_numpy(cases.inputs[chosen[:, None], near]), guess.left_out[near])
        known = marginals.pooled(rows.flatten(0, 1)).parameters[:, : -len(LENGTHS)].unflatten(0, near.shape)
    logits = torch.zeros(len(LENGTHS), requires_grad=True)

    def cost() -> Tensor:
        distribution = QuantileFunction(torch.cat([known, logits.softmax(0).expand(*near.shape, -1)], -1))
        misfit = correlation_loss(distribution, observed, guess.ground[near], transform.dry).sum() * near.shape[1]
        return (misfit + logits.square().sum() / 2) / len(chosen)

    _minimise([logits], cost, 8)
    marginals.shares = logits.detach().softmax(0)


def fit_marginals(
    marginals: ForecastMarginals, cases: Cases, stations: Stations, metadata: ModelMetadata, random: np.random.Generator
) -> None:
    """The first guess, each fold's three methods, and the copula."""
    transform, (case, station) = metadata.transform, np.isfinite(cases.rain).nonzero()
    readings = len(np.unique(np.stack([cases.ends[case].astype(int), station]), axis=1).T)
    inputs, observed = (torch.from_numpy(one[case, station]) for one in (cases.inputs, transform.forward(cases.rain)))
    ground = stations.position * [1, metadata.domain.aspect]
    fit_first_guess(marginals.guess, inputs, observed, station, ground, readings, metadata.spacing)
    rows = marginals.guess(inputs, marginals.guess.left_out[station])
    marginals.climatology = fitted_quantiles(observed, transform.dry)
    ends, first = np.unique(cases.ends, return_index=True)
    marginals.shrinkage.fill_(shrinkage_after(count_storms(ends, cases.rain[first])))
    for fold in range(FOLDS):
        own = np.flatnonzero(stations.fold[station] != fold)
        if len(own) < len(station) / 2:  # too few stations to spare this part
            own = np.arange(len(station))
        share = len(own) / len(station)
        own = random.permutation(own)[: min(math.ceil(_ROWS_A_READING * readings * share), _MOST_ROWS)]
        half = own[: max(len(own) // 2, round(readings * share))]
        _fit_regression(marginals.regressions[fold], rows[half], observed[half], readings * share, transform)
        _fit_network(marginals.networks[fold], rows[own], observed[own], readings * share, transform)
        outcomes = (observed / forest_unit(rows))[own].numpy()
        leaf = max(round(_LEAF_FOR_ROWS * math.sqrt(len(own))), _SMALLEST_LEAF)
        marginals.forests[fold].load_state_dict(grow_forest(rows[own].numpy(), outcomes, _TREES, leaf, random))
    _fit_copula(marginals, cases, transform, random)


def train_forecasts(prepared: Prepared, metadata: ModelMetadata, seed: int) -> Checkpoint:
    """The metadata with the forecasts that have `train: true`, and the weights of a `ForecastModel`, uncalibrated."""
    stations, names = Stations.of(prepared), prepared.manifest.trained_forecasts()
    surveyed = {name: survey_forecast(PreparedForecast(prepared, name), stations, metadata.transform) for name in names}
    found = {
        "forecasts": surveyed,
        "forecast_calibrations": dict.fromkeys([*names, *[TOGETHER] * (len(names) > 1)], Calibration()),
        "forecast_stations": len(stations.chosen),
    }
    metadata = metadata.model_copy(update=found)
    cases, climate = past_cases(prepared, SiteFeatures(metadata, [prepared.static(name) for name in metadata.static]))
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        model = ForecastModel(metadata)
        model.climate = torch.from_numpy(climate)
        for name, own in cases.items():
            fit_marginals(model.of(name), own, stations, metadata, np.random.default_rng(seed))
    return Checkpoint(metadata, {"best": model.state_dict()})
