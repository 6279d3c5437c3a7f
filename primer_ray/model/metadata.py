"""All that a model knows besides its weights. It travels in every checkpoint, as JSON."""

from collections.abc import Callable, Collection, Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from primer_ray.conditional.features import calendar_features
from primer_ray.conditional.forecast_features import Run
from primer_ray.config.section import duration
from primer_ray.data.domain import Domain
from primer_ray.data.transform import Transform
from primer_ray.errors import InputError
from primer_ray.model.presets import Preset

FORMAT_VERSION = 2
TOGETHER = "(together)"  # stands for several forecasts that are read as one; no source can have this name
PAPER_TAU = 0.6
FEWEST_PARTS = 5  # into which the stations are split; a fold holds one out, however few folds there are


class Stored(BaseModel):
    """Settings kept in a model's files, each under its alias. An unknown key is an error, never a silent default."""

    model_config = ConfigDict(extra="forbid", validate_by_name=True, serialize_by_alias=True)

    @classmethod
    def read(cls, url: str, content: Any) -> Self:
        """From the JSON content of a file."""
        try:
            return cls.model_validate(content)
        except ValidationError as error:
            fault = error.errors()[0]
            cause = "is unknown" if fault["type"] == "extra_forbidden" else f"is wrong ({fault['msg']})"
            raise InputError(
                f"{url}: the setting {'.'.join(map(str, fault['loc']))} {cause}. "
                "If a later release wrote it, upgrade PRIMER; else train again."
            ) from error


class Calibration(Stored):
    """Corrections fitted on the validation period, once with gauges and once without.

    Attributes:
        spread_inflation: Factor on each cell's spread.
        bias_factor: Factor on the rain.
        wet_offset: Added to the transformed rain, which sets how often it is wet.
        flow_weight: Share of the flow's departure from a Gaussian field that is followed.
        latent_mean, latent_std: What the flow makes of a standard normal field. They are taken out again.
        lag1_correlation: Of the changing part of a member's noise, from one step to the next.
        static_share: Of the variance of a member's noise, the part that never changes: a lasting error at a place.
        kriging_share, forest_share: Their weights in the pool. The neural process has the rest.
    """

    spread_inflation: Annotated[float, Field(alias="stretch")] = 1
    bias_factor: Annotated[float, Field(alias="amount")] = 1
    wet_offset: Annotated[float, Field(alias="lift")] = 0
    flow_weight: Annotated[float, Field(alias="trust")] = 0
    latent_mean: Annotated[float, Field(alias="drift")] = 0
    latent_std: Annotated[float, Field(alias="swell")] = 1
    lag1_correlation: Annotated[float, Field(alias="memory")] = 0
    static_share: Annotated[float, Field(alias="lasting")] = 0
    kriging_share: float = 0
    forest_share: float = 0

    @property
    def shares(self) -> tuple[float, float, float]:
        """The weights of the neural process, the kriging and the forest."""
        return 1 - self.kriging_share - self.forest_share, self.kriging_share, self.forest_share


class Sweep(Stored):
    """Scores of SDEdit on the validation period for each τ."""

    tau: list[float]
    crps: list[float]
    rmse: list[float]
    chosen: float


class TrainedForecast(Stored):
    """What training found of a forecast with `train: true`.

    Attributes:
        gain: The gauges' mean over its own at their cells.
        weight: In the mean of several forecasts: more, the closer it follows the gauges.
        members: The most that its runs had.
        coarseness: The side of its cells, in cells of the domain.
        leads: The lead times that met gauges, in seconds, ascending.
        seasonal: Its runs met gauges all through the year, so the season is a feature.
    """

    gain: float
    weight: float
    members: int
    coarseness: float
    leads: list[int]
    seasonal: bool

    @property
    def lead_times(self) -> np.ndarray:
        return np.array(self.leads, "timedelta64[s]")


class ModelMetadata(Stored):
    """What a model was trained on, its scales, and its fitted settings. The defaults are those of format version 1.

    Attributes:
        stage: 1 for the prior of the grids alone; 2 for a model that has seen the gauges.
        sources: What was trained on, in the order of the network's labels.
        coarse: The grids whose cells are larger than the domain's.
        gain: For each grid, the gauges' mean over its own at their cells.
        spacing: Typical distance between gauges, and `length`, over which their correlation falls by e; in cells.
        seasonal: Training saw the whole year, so the season is a feature.
        unweighted: For each stage so far, the sources that have had no share of the prior's samples.
        diffusion: It has the diffusion prior and the flow.
        at_points: The marginals know exact positions, and are a pool. If not, they know cells, and are one network.
        folds: How many times the marginals were trained.
        static: The static fields that they read, each with whether it is the elevation.
        coarseness: For each grid, the side of its cells in cells of the domain.
        product_weight: For each grid, its weight in the mean of several: more, the closer it follows the gauges.
        forecasts: Those that have marginals of their own, trained at `forecast_stations` stations.
        forecast_calibrations: Of each one's marginals and, if there are several, of those for `TOGETHER`.
        fine_grid: Of the grids on the domain's own cells, the one closest to the gauges. The flow learns from it.
        shrinkage: How far the marginals are moved towards the background: see `conditional.shrinkage`.
        taught: The marginals learn from that grid too, since it agrees with the gauges and there is a coarser one.
    """

    format_version: int = FORMAT_VERSION
    fingerprint: str
    stage: int
    preset: Preset
    domain: Domain
    interval: str
    sources: dict[str, Literal["grid", "gauges"]]
    coarse: list[str]
    transform: Transform
    gain: dict[str, float]
    spacing: float
    length: float
    seasonal: bool
    unweighted: dict[int, list[str]] = {}
    with_gauges: Calibration = Calibration()
    without_gauges: Calibration = Calibration()
    sweeps: dict[str, Sweep] = {}
    diffusion: bool = True
    at_points: bool = False
    folds: int = 1
    static: dict[str, bool] = {}
    coarseness: dict[str, float] = {}
    product_weight: dict[str, float] = {}
    forecasts: dict[str, TrainedForecast] = {}
    forecast_stations: int = 0
    forecast_calibrations: dict[str, Calibration] = {}
    fine_grid: str | None = None
    shrinkage: float = 0
    taught: bool = False

    def names(self, kind: str) -> list[str]:
        return [name for name, own in self.sources.items() if own == kind]

    @property
    def conditional(self) -> bool:
        """Whether the marginals were trained, which takes gauges and stage 2."""
        return self.stage == 2 and bool(self.names("gauges"))

    @property
    def step(self) -> np.timedelta64:
        return np.timedelta64(duration(self.interval), "s")

    @property
    def window(self) -> tuple[int, int]:
        """Rows and columns of a training sample."""
        return min(self.domain.rows, self.preset.window), min(self.domain.columns, self.preset.window)

    @property
    def prior(self) -> str:
        """The source whose prior is used unless another is named: the gauges, else the first fine grid."""
        return [*self.names("gauges"), *sorted(self.names("grid"), key=self.coarse.__contains__)][0]

    def label(self, source: str) -> int:
        return list(self.sources).index(source)

    def product_number(self, source: str | None) -> int:
        """A grid's number among the marginals' products; 0 stands for any that the model never saw."""
        return self.names("grid").index(source) + 1 if source in self.names("grid") else 0

    @property
    def compares_products(self) -> bool:
        """Whether the marginals see how each product departs from the mean of several."""
        return self.at_points and len(self.names("grid")) > 1

    def coarseness_of(self, source: str | None) -> float:
        """A product that the model never saw is taken to be as coarse as the usual one."""
        return self.coarseness.get(source or "", float(np.median([*self.coarseness.values()] or [1])))

    def targets(self, stations: int, fold: int | None, period: str) -> np.ndarray:
        """Which of a network's stations a fold predicts in a period: those that it holds out only in validation."""
        parts = max(self.folds, FEWEST_PARTS)
        if fold is None or not self.at_points or stations < parts:  # too few to spare any
            return np.ones(stations, bool)
        held_out = np.random.default_rng(0).permutation(stations) % parts == fold
        return ~held_out if period == "train" else held_out

    def calendar(self, time: np.datetime64) -> np.ndarray:
        return calendar_features(time, self.seasonal, diurnal=bool(self.step < np.timedelta64(1, "D")))

    def calibration(self, gauges: bool) -> Calibration:
        return self.with_gauges if gauges else self.without_gauges

    def reads_as_trained(self, names: Collection[str]) -> bool:
        """Whether these forecasts go to the marginals of forecasts. With no grid, the others never saw a background."""
        alone = bool(self.forecasts) and not self.names("grid")
        return any(alone or name in self.forecasts for name in names)

    def stand_in(self, name: str, run: Run) -> str:
        """A forecast that was not trained on is read as the one whose number of members is most like its own."""
        if name in self.forecasts:
            return name
        return min(self.forecasts, key=lambda other: abs(np.log(self.forecasts[other].members / run.rain.shape[1])))

    def forecast_marginals(self, runs: Mapping[str, Run]) -> str:
        """Whose marginals read these runs: a forecast's, or those for `TOGETHER`."""
        names = {self.stand_in(name, run) for name, run in runs.items()}
        return TOGETHER if len(names) > 1 else names.pop()

    def forecast_calibration(self, runs: Mapping[str, Run]) -> Calibration:
        return self.forecast_calibrations[self.forecast_marginals(runs)]

    def tau(self, background: str | None) -> float:
        """The fitted τ; for a background that was not swept, the mean of the others'; else the paper's."""
        chosen = {name: sweep.chosen for name, sweep in self.sweeps.items()}
        return chosen.get(background or "", float(np.mean([*chosen.values()] or [PAPER_TAU])))

    def settings(self) -> dict[str, str]:
        """What was fitted, under the names by which it is stored. Programs read these, so they stay."""
        return self._described(lambda fit: fit.model_dump())

    def explained(self) -> dict[str, str]:
        """What was fitted, in the words of the manual."""
        return self._described(lambda fit: {name.replace("_", " "): value for name, value in fit})

    def _described(self, named: Callable[[Calibration], dict[str, float]]) -> dict[str, str]:
        shown = {"transform": f"(rain / {self.transform.scale:.3g} mm)^{self.transform.power:g}"}
        shown["dry below"] = f"{self.transform.trace:.3g} mm"
        if self.conditional:
            shown["gauge spacing"] = f"{self.spacing * self.domain.resolution:.3g}°"
            shown["correlation length"] = f"{self.length * self.domain.resolution:.3g}°"
            for label, fit in (("with gauges", self.with_gauges), ("without gauges", self.without_gauges)):
                values = [f"{key} {value:z.2f}" for key, value in named(fit).items()]
                # The pool's two shares come last, and a model that is no pool leaves them out.
                shown[label] = ", ".join(values if self.at_points else values[:-2])
                if not (fit.wet_offset or fit.lag1_correlation or fit.static_share):  # any fit moves one of these
                    shown[label] = f"not fitted: {self.prior} has no rain in periods.validate"
            shown |= {f"gain of {name}": f"{gain:.2f}" for name, gain in self.gain.items()}
            shown |= {f"gain of {name}": f"{one.gain:.2f}" for name, one in self.forecasts.items()}
            for name, fit in self.forecast_calibrations.items():
                changed = (
                    f"{key} {value:z.2f}" for key, value in named(fit).items() if value != named(Calibration())[key]
                )
                shown[f"forecast {name}"] = ", ".join(changed) or "not calibrated"
        return shown | {f"τ for {name}": f"{sweep.chosen:g}" for name, sweep in self.sweeps.items()}
