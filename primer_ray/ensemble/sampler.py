"""Members for one interval, by either method. Arrays in, arrays out."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from primer_ray.conditional.copula import gaussian_field
from primer_ray.conditional.flow import latent_field
from primer_ray.conditional.forecast_features import Run
from primer_ray.conditional.points import WAVES, anchored, latent_at_points
from primer_ray.conditional.quantile_function import LENGTHS, PARAMETERS, QuantileFunction
from primer_ray.data.prepared import Prepared
from primer_ray.diffusion.channels import latent_channels
from primer_ray.ensemble.coupling import Coupling
from primer_ray.ensemble.evidence import Evidence, Places
from primer_ray.ensemble.method import SamplingMethod
from primer_ray.ensemble.neighbourhoods import marginals_at
from primer_ray.ensemble.noise import MemberNoise
from primer_ray.ensemble.prior import PriorSampler
from primer_ray.model.checkpoint import Checkpoint
from primer_ray.model.lead_time import LeadTimeDecay, blended
from primer_ray.model.metadata import Calibration, ModelMetadata
from primer_ray.model.networks import Networks

VALUES_AT_ONCE = 2_000_000  # members × cells; bounds the memory of sampling
_CEILING = 3  # times the heaviest rain in training or in the evidence: the tails are extrapolation beyond it
# Where a gauge counts as much as a member: a share of the gauges' spacing, and at most this many degrees.
_ANCHOR_SHARE, _ANCHOR_DEGREES = 0.05, 0.01


@dataclass(frozen=True)
class Members:
    """Rain in mm in one interval: on the `grid`, (member, row, column), and at `points`, (member, point).

    Attributes:
        real_time: If asked for, the points again, with the same random numbers but without the backgrounds' next step.
    """

    grid: np.ndarray
    points: np.ndarray
    real_time: np.ndarray | None = None


class EnsembleSampler:
    """A model's weights, set up on the cells that are drawn."""

    def __init__(self, metadata: ModelMetadata, networks: Networks, cells: np.ndarray | None = None) -> None:
        """`cells` narrows the drawing to a mask (row, column)."""
        self.metadata, self.networks = metadata, networks
        self.mask = networks.covered if cells is None else networks.covered & self._tensor(cells)
        centres = self.mask.nonzero().cpu().numpy().astype(np.float32) + 0.5
        self._centres = Places(centres, np.full(len(centres), np.nan))

    @cached_property
    def prior(self) -> PriorSampler:
        return PriorSampler(self.metadata, self.networks, self.mask)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.networks.device)

    @torch.no_grad()
    def draw(
        self,
        evidence: Evidence,
        method: SamplingMethod,
        members: range,
        seed: int,
        leads: LeadTimeDecay | None = None,
        points: Places | None = None,
        real_time: bool = False,
    ) -> Members:
        """The grid is NaN on cells that no source covers.

        Args:
            leads: For a forecast.
            points: Where else to draw. Only the conditional method knows points; SDEdit gives their cells.
            real_time: Give `Members.real_time` too, where the conditional method draws an analysis at points.
        """
        metadata, points = self.metadata, points or Places()
        fit, conditional = metadata.calibration(gauges=len(evidence.readings) > 0), method.method == "conditional"
        grid = np.full((len(members), *metadata.domain.shape), np.nan, np.float32)
        scenarios = None
        if leads:
            evidence = evidence.debiased(leads.gain_of, metadata.step)
            if not evidence.available:  # this run of the forecast ended earlier
                return Members(grid, grid[:, *points.cells.T])
            method = dataclasses.replace(method, tau=leads.tau(method.tau, evidence.lead_days(metadata.step)))
            fit, scenarios = self._forecast_calibration(evidence, leads), evidence.scenarios(metadata.step)
        if not method.flow:
            fit = fit.model_copy(update={"flow_weight": 0, "latent_mean": 0, "latent_std": 1})
        known = [evidence, evidence.in_real_time()] if real_time and not leads else [evidence]
        at_points = np.full((len(known), len(members), len(points)), np.nan, np.float32)
        if conditional:
            marginals = self.marginals(evidence, fit, leads)
            of_points = [self._calibrated(one, points, False, fit, leads) for one in known if len(points)]

        size = math.ceil(VALUES_AT_ONCE / self.mask.numel())
        for part in (slice(first, first + size) for first in range(0, len(members), size)):
            noise = MemberNoise(seed, members[part], evidence, metadata.step, fit)
            if not conditional:
                start = None if scenarios is None else scenarios[np.array(members[part]) % len(scenarios)]
                grid[part] = self.prior.sdedit(evidence, method, noise, start)
                continue
            if scenarios is None or len(scenarios) == 1:
                latent = self.latent(marginals, noise, fit)
            else:
                coupling = Coupling(metadata, evidence, scenarios, marginals.loadings, self.mask)
                latent = self._flowed(marginals, coupling.field(members[part], seed, fit, noise, size), fit)
            grid[part] = self.rain(marginals, latent, fit)
            if of_points:
                latent = self._latent_at(points, of_points[0], latent, noise)
                at_points[:, part] = [self.rain(one, latent, fit) for one in of_points]
        ceiling = _CEILING * max(metadata.transform.record, evidence.heaviest)
        grid = np.where(self.mask.cpu().numpy(), np.minimum(grid, ceiling), np.float32(np.nan))
        if not conditional:
            return Members(grid, grid[:, *points.cells.T])
        return Members(grid, *(self._anchored(np.minimum(one, ceiling), points, evidence) for one in at_points))

    def _trained_runs(self, evidence: Evidence) -> dict[str, Run]:
        """The runs that reach this interval, if the marginals of forecasts are to read them."""
        if evidence.time is None or not self.metadata.reads_as_trained(evidence.runs):
            return {}
        return {name: run for name, run in evidence.runs.items() if run.reaches(evidence.time + self.metadata.step)}

    def _forecast_calibration(self, evidence: Evidence, leads: LeadTimeDecay) -> Calibration:
        if not (runs := self._trained_runs(evidence)):
            fit = self.metadata.without_gauges
            return fit.model_copy(update={"bias_factor": fit.bias_factor * leads.bias_factor})
        # A member's noise keeps one memory through the run, even where one of its models ends.
        whole = self.metadata.forecast_calibration(evidence.runs)
        memory = {"lag1_correlation": whole.lag1_correlation, "static_share": whole.static_share}
        return self.metadata.forecast_calibration(runs).model_copy(update=memory)

    def _calibrated(
        self, evidence: Evidence, places: Places, cells: bool, fit: Calibration, leads: LeadTimeDecay | None
    ) -> QuantileFunction:
        if runs := self._trained_runs(evidence):
            assert evidence.time is not None
            static = self.networks.sites.of_place(places.position, places.height, cells)
            found = self.networks.forecasts(runs, evidence.time + self.metadata.step, places.position, static)
            return found.inflated(fit.spread_inflation, fit.wet_offset)
        found = marginals_at(self.networks, evidence, places, cells).inflated(fit.spread_inflation, fit.wet_offset)
        if not leads:
            return found
        plain = marginals_at(self.networks, dataclasses.replace(evidence, backgrounds={}), places, cells)
        days = evidence.lead_days(self.metadata.step)
        return blended(found, plain, leads.blend(days), leads.spread(days), self.metadata.transform.power)

    def marginals(self, evidence: Evidence, fit: Calibration, leads: LeadTimeDecay | None = None) -> QuantileFunction:
        """Each cell's calibrated distribution, (row, column)."""
        parameters = torch.zeros(*self.mask.shape, PARAMETERS, device=self.mask.device)
        parameters[self.mask] = self._calibrated(evidence, self._centres, True, fit, leads).parameters
        return QuantileFunction(parameters)

    def latent(self, marginals: QuantileFunction, noise: MemberNoise, fit: Calibration) -> Tensor:
        """A standard normal field from the copula and the flow, (member, row, column)."""
        white = self._tensor(noise(len(LENGTHS), *self.mask.shape))
        return self._flowed(marginals, gaussian_field(white, marginals.loadings, self.metadata.domain.aspect), fit)

    def _flowed(self, marginals: QuantileFunction, gaussian: Tensor, fit: Calibration) -> Tensor:
        def velocity(state: Tensor, step: int) -> Tensor:
            return self.prior.network(latent_channels(state, marginals.summary), step, len(self.metadata.sources))

        return (latent_field(velocity, gaussian, fit.flow_weight) - fit.latent_mean) / fit.latent_std

    def rain(self, marginals: QuantileFunction, latent: Tensor, fit: Calibration) -> np.ndarray:
        """Latent values, sent through each site's distribution to mm."""
        return fit.bias_factor * self.metadata.transform.rain_from_transformed(marginals.at(latent).cpu().numpy())

    def _latent_at(self, points: Places, marginals: QuantileFunction, field: Tensor, noise: MemberNoise) -> Tensor:
        of_cell = torch.where(self.mask, field, torch.nan)[:, *points.cells.T]
        white = self._tensor(noise(2 * WAVES))
        return latent_at_points(of_cell, marginals.loadings, points.position, self.metadata.domain.aspect, white)

    def _anchored(self, rain: np.ndarray, points: Places, evidence: Evidence) -> np.ndarray:
        if not (len(points) and len(evidence.readings)):
            return rain
        domain, transform = self.metadata.domain, self.metadata.transform
        reach = min(_ANCHOR_SHARE * self.metadata.spacing, _ANCHOR_DEGREES / domain.resolution)
        scale = np.array([1, domain.aspect]) / reach
        rain = anchored(
            rain, points.position * scale, evidence.gauges.position * scale, evidence.readings, transform.power
        )
        lightest = evidence.readings[evidence.readings > 0].min(initial=transform.trace)
        return np.where(rain < lightest / 2, np.float32(0), rain)  # a far gauge's slight pull is not drizzle


def load_sampler(url: str) -> EnsembleSampler:
    """The sampler of a model's file."""
    checkpoint = Checkpoint.load(url)
    return EnsembleSampler(checkpoint.metadata, checkpoint.networks())


@lru_cache(maxsize=1)
def kept(output: str, weights: str, fingerprint: str) -> tuple[Prepared, EnsembleSampler]:
    """The prepared store and the model, kept for the next task in the same process.

    `fingerprint` names the work at hand, so that nothing is carried over into other work.
    """
    return Prepared(output), load_sampler(weights)
