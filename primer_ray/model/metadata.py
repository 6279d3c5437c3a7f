"""All that a model knows besides its weights. It travels in every checkpoint, as JSON."""

from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from primer_ray.conditional.features import calendar_features
from primer_ray.config.section import duration
from primer_ray.data.domain import Domain
from primer_ray.data.transform import Transform
from primer_ray.model.presets import Preset

FORMAT_VERSION = 1
PAPER_TAU = 0.6


class Stored(BaseModel):
    """Settings kept in a model's files, each under its alias. An unknown key is an error, never a silent default."""

    model_config = ConfigDict(extra="forbid", validate_by_name=True, serialize_by_alias=True)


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
    """

    spread_inflation: Annotated[float, Field(alias="stretch")] = 1
    bias_factor: Annotated[float, Field(alias="amount")] = 1
    wet_offset: Annotated[float, Field(alias="lift")] = 0
    flow_weight: Annotated[float, Field(alias="trust")] = 0
    latent_mean: Annotated[float, Field(alias="drift")] = 0
    latent_std: Annotated[float, Field(alias="swell")] = 1
    lag1_correlation: Annotated[float, Field(alias="memory")] = 0
    static_share: Annotated[float, Field(alias="lasting")] = 0


class Sweep(Stored):
    """Scores of SDEdit on the validation period for each τ."""

    tau: list[float]
    crps: list[float]
    rmse: list[float]
    chosen: float


class ModelMetadata(Stored):
    """Attributes:
    sources: What was trained on, in the order of the network's labels.
    coarse: The grids whose cells are larger than the domain's.
    gain: For each grid, the gauges' mean over its own at their cells.
    spacing: Typical distance between gauges, and `length`, over which their correlation falls by e; in cells.
    unweighted: For each stage so far, the sources that have had no share of the prior's samples.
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

    def background_label(self, source: str | None) -> int:
        """0 stands for any background that the model never saw."""
        return self.names("grid").index(source) + 1 if source in self.names("grid") else 0

    def calendar(self, time: np.datetime64) -> np.ndarray:
        return calendar_features(time, self.seasonal, diurnal=bool(self.step < np.timedelta64(1, "D")))

    def calibration(self, gauges: bool) -> Calibration:
        return self.with_gauges if gauges else self.without_gauges

    def tau(self, background: str | None) -> float:
        """The fitted τ; for a background that was not swept, the mean of the others'; else the paper's."""
        chosen = {name: sweep.chosen for name, sweep in self.sweeps.items()}
        return chosen.get(background or "", float(np.mean([*chosen.values()] or [PAPER_TAU])))

    def settings(self) -> dict[str, str]:
        """What was fitted, in words."""
        shown = {"transform": f"(rain / {self.transform.scale:.3g} mm)^{self.transform.power:g}"}
        shown["dry below"] = f"{self.transform.trace:.3g} mm"
        if self.conditional:
            shown["gauge spacing"] = f"{self.spacing * self.domain.resolution:.3g}°"
            shown["correlation length"] = f"{self.length * self.domain.resolution:.3g}°"
            for label, fit in (("with gauges", self.with_gauges), ("without gauges", self.without_gauges)):
                fitted = (
                    ", ".join(f"{key} {value:.2f}" for key, value in fit.model_dump().items())
                    if fit != Calibration()
                    else ""
                )
                shown[label] = fitted or f"not fitted: {self.prior} has no rain in periods.validate"
            shown |= {f"gain of {name}": f"{gain:.2f}" for name, gain in self.gain.items()}
        return shown | {f"τ for {name}": f"{sweep.chosen:g}" for name, sweep in self.sweeps.items()}
