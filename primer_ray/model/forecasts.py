"""The part of a model that was trained on past forecasts: from some runs to the distributions of sites."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from primer_ray.conditional import forecast_features as features
from primer_ray.conditional.features import calendar_features
from primer_ray.conditional.forecast_features import FEATURES, FIELDS, Run
from primer_ray.conditional.forecast_marginals import PLACE, ForecastMarginals
from primer_ray.conditional.quantile_function import QuantileFunction
from primer_ray.data import static as static_fields
from primer_ray.model.lead_time import blended
from primer_ray.model.metadata import ModelMetadata, TrainedForecast

DAY = np.timedelta64(1, "D")
CALENDAR = 4
# Of a static field's features: its value at each scale, and its slopes at the largest. An archive bears no more.
_STATIC = [0, 3, 6, 7, 8]
_FADING = 0.15  # a day: how fast a forecast is assumed to lose its worth past the longest lead time in training
_IN_A_GAP = 1e-6  # of a model's weight, where it has no value: its wider means count only if no other has one


def input_count(metadata: ModelMetadata) -> int:
    return FEATURES + CALENDAR + len(_STATIC) * len(metadata.static) + PLACE


def joined_inputs(
    metadata: ModelMetadata, forecast: np.ndarray, times: np.ndarray, static: np.ndarray, ground: np.ndarray
) -> np.ndarray:
    """The marginals' inputs, (case, site, input).

    Args:
        forecast: (case, site, FEATURES), at `times`, the starts of the cases' intervals.
        static: The sites' `SiteFeatures.of_place`, and `ground`, their positions in equal units north and east.
    """
    seasonal = all(one.seasonal for one in metadata.forecasts.values())
    (distinct, which), diurnal = np.unique(times, return_inverse=True), bool(metadata.step < DAY)
    calendar = np.stack([calendar_features(time, seasonal, diurnal) for time in distinct])[which]
    kept = static.reshape(len(static), len(metadata.static), static_fields.FEATURES)[..., _STATIC]
    lasting = np.concatenate([kept.reshape(len(static), -1), ground @ [[1, 0, 1, 1], [0, 1, 1, -1]]], -1)
    shared = (np.broadcast_to(one, (*forecast.shape[:2], one.shape[-1])) for one in (calendar[:, None], lasting))
    return np.concatenate([forecast, *shared], -1, dtype=np.float32)


def site_features(
    trained: TrainedForecast, found: np.ndarray, cover: np.ndarray, climate: np.ndarray, leads: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One model's features, (case, site, FEATURES), and its weight among several, (case, site)."""
    days = np.clip(leads, trained.lead_times[0], trained.lead_times[-1]) / DAY
    weights = trained.weight * np.where(np.isnan(found[..., features.MEAN]), _IN_A_GAP, 1)
    return features.completed(found, cover, climate, days), weights


class ForecastModel(nn.Module):
    """Marginals for each forecast that was trained on, and one more for several together.

    Attributes:
        climate: For each forecast, the mean of its past runs' `FIELDS`, (forecast, field, row, column).
    """

    climate: Tensor

    def __init__(self, metadata: ModelMetadata) -> None:
        super().__init__()
        self.metadata = metadata
        self.register_buffer("climate", torch.zeros(len(metadata.forecasts), len(FIELDS), *metadata.domain.shape))
        sizes = input_count(metadata), metadata.forecast_stations, metadata.transform
        self.marginals = nn.ModuleList(ForecastMarginals(*sizes) for _ in metadata.forecast_calibrations)

    def of(self, name: str) -> ForecastMarginals:
        """Those of a forecast, or of `TOGETHER`."""
        found = self.marginals[list(self.metadata.forecast_calibrations).index(name)]
        assert isinstance(found, ForecastMarginals)
        return found

    def _features(self, name: str, run: Run, end: np.datetime64, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        metadata, leads = self.metadata, np.array([end - run.issued])
        trained, climate = metadata.forecasts[name], self.climate[list(metadata.forecasts).index(name)].cpu().numpy()
        fields = features.summary_fields(run, leads, metadata.step, metadata.transform)
        found, usual = features.at_sites(np.stack([fields[0], climate]), position, trained.coarseness)
        cover = features.window_cover(run, leads, trained.lead_times, metadata.step)
        return site_features(trained, found[None], cover, usual, leads)

    def forward(
        self, runs: Mapping[str, Run], end: np.datetime64, position: np.ndarray, static: np.ndarray
    ) -> QuantileFunction:
        """The distributions at (site, 2), from runs that all reach the interval that ends at `end`."""
        metadata, marginals = self.metadata, self.of(self.metadata.forecast_marginals(runs))
        read = [(metadata.stand_in(name, run), run) for name, run in runs.items()]
        each, weights = map(np.stack, zip(*(self._features(*one, end, position) for one in read), strict=True))
        ground = position * np.array([1, metadata.domain.aspect], np.float32)
        inputs = joined_inputs(metadata, features.mixed(each, weights), np.array([end - metadata.step]), static, ground)
        found = marginals(self.climate.new_tensor(inputs[0]), self.climate.new_tensor(ground))
        beyond = min((end - run.issued - metadata.forecasts[name].lead_times[-1]) / DAY for name, run in read)
        if beyond > 0:
            climatology = marginals.distribution(marginals.climatology.expand(len(position), -1))
            found = blended(found, climatology, 1 - np.exp(-_FADING * beyond), 1, metadata.transform.power)
        return found
