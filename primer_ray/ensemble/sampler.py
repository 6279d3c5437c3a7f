"""Members for one interval, by either method. Arrays in, arrays out."""

import dataclasses
import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from primer_ray.conditional.copula import gaussian_field
from primer_ray.conditional.flow import latent_field
from primer_ray.conditional.quantile_function import LENGTHS, PARAMETERS, QuantileFunction
from primer_ray.data.domain import cell_means
from primer_ray.data.prepared import Prepared
from primer_ray.diffusion.channels import latent_channels, rain_channels
from primer_ray.diffusion.inpainting import inpainting, pinned
from primer_ray.diffusion.mollifier import Mollifier
from primer_ray.diffusion.objective import clean_estimate
from primer_ray.diffusion.samplers import Ancestral, Multistep, Sampler
from primer_ray.diffusion.schedule import ALPHA, SIGMA
from primer_ray.diffusion.sdedit import sdedit
from primer_ray.diffusion.windows import Windows
from primer_ray.ensemble.evidence import Evidence
from primer_ray.ensemble.method import SamplingMethod
from primer_ray.ensemble.neighbourhoods import distribution_at
from primer_ray.ensemble.noise import MemberNoise
from primer_ray.model.checkpoint import Checkpoint
from primer_ray.model.lead_time import LeadTimeDecay
from primer_ray.model.metadata import Calibration, ModelMetadata
from primer_ray.model.networks import Networks

VALUES_AT_ONCE = 2_000_000  # members × cells; bounds the memory of sampling
_CEILING = 3  # times the heaviest rain in training or in the evidence: the tails are extrapolation beyond it


def choose_solver(method: SamplingMethod, gauges: bool) -> Sampler:
    if method.sampler == "paper":
        return Ancestral(passes=5 if gauges else 1)
    if gauges:
        return Multistep(calls=32, churn=5)
    return Multistep(calls=16 if method.tau < 0.85 else 48)


class EnsembleSampler:
    """One stage's weights, set up on the cells that are drawn."""

    def __init__(self, metadata: ModelMetadata, networks: Networks, cells: np.ndarray | None = None) -> None:
        """`cells` narrows the drawing to a mask (row, column)."""
        self.metadata, self.networks = metadata, networks
        self.mask = networks.covered if cells is None else networks.covered & self._tensor(cells)
        self._cells = self.mask.nonzero().cpu().numpy()
        self._windows = Windows(networks.prior, metadata.preset, self.mask)
        self._mollify = Mollifier(self.mask)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.networks.device)

    @torch.no_grad()
    def draw(
        self, evidence: Evidence, method: SamplingMethod, members: range, seed: int, leads: LeadTimeDecay | None = None
    ) -> np.ndarray:
        """Rain in mm, (member, row, column), NaN on cells that no source covers. `leads` is for a forecast."""
        metadata = self.metadata
        fit = metadata.calibration(gauges=len(evidence.readings) > 0)
        if leads:
            if evidence.background is None or np.isnan(evidence.background[1]).all():  # this run ended earlier
                return np.full((len(members), *metadata.domain.shape), np.nan, np.float32)
            days = evidence.lead_days(metadata.step)
            evidence = evidence.scaled(leads.gain)
            method = dataclasses.replace(method, tau=leads.tau(method.tau, days))
        if method.method == "conditional":
            marginals = self.marginals(evidence).inflated(fit.spread_inflation, fit.wet_offset)
            if leads:
                plain = self.marginals(dataclasses.replace(evidence, background=None))
                marginals = marginals.towards(plain, leads.blend(days)).widened(
                    leads.spread(days), metadata.transform.power
                )

        rain = np.empty((len(members), *metadata.domain.shape), np.float32)
        size = math.ceil(VALUES_AT_ONCE / self.mask.numel())
        for first in range(0, len(members), size):
            noise = MemberNoise(seed, members[first : first + size], evidence, metadata.step, fit)
            if method.method == "conditional":
                rain[first : first + size] = self.rain(marginals, self.latent(marginals, noise, fit.flow_weight), fit)
            else:
                rain[first : first + size] = self.sdedit(evidence, method, noise)
        rain = np.minimum(rain, _CEILING * max(metadata.transform.record, evidence.heaviest))
        return np.where(self.mask.cpu().numpy(), rain, np.float32(np.nan))

    def marginals(self, evidence: Evidence) -> QuantileFunction:
        """Each cell's distribution, (row, column)."""
        parameters = torch.zeros(*self.mask.shape, PARAMETERS, device=self.mask.device)
        parameters[self.mask] = distribution_at(self.networks, self.metadata, evidence, self._cells).parameters
        return QuantileFunction(parameters)

    def rain(self, marginals: QuantileFunction, latent: Tensor, fit: Calibration) -> np.ndarray:
        """Normal scores, sent through each cell's distribution."""
        transformed = marginals.at((latent - fit.latent_mean) / fit.latent_std)
        return fit.bias_factor * self.metadata.transform.rain_from_transformed(transformed.cpu().numpy())

    def latent(self, marginals: QuantileFunction, noise: MemberNoise, flow_weight: float) -> Tensor:
        """A field of normal scores from the diffusion, (member, row, column)."""

        def velocity(state: Tensor, step: int) -> Tensor:
            return self._windows(latent_channels(state, marginals.summary), step, len(self.metadata.sources))

        white = self._tensor(noise(len(LENGTHS), *self.mask.shape))
        return latent_field(
            velocity, gaussian_field(white, marginals.loadings, self.metadata.domain.aspect), flow_weight
        )

    def sdedit(self, evidence: Evidence, method: SamplingMethod, noise: Callable[..., np.ndarray]) -> np.ndarray:
        """The paper's methods: SDEdit from the background, if any, with the gauges, if any, inpainted."""
        transform, shape, mollify = self.metadata.transform, self.metadata.domain.shape, self._mollify

        label = self.metadata.label(method.prior)
        climatology_factor = self.networks.climatology_factor[label]

        def levelled(rain: np.ndarray) -> Tensor:
            return transform.scaled(self._tensor(transform.standard(rain)), 1 / climatology_factor)

        def denoiser(state: Tensor, step: int) -> Tensor:
            channels = rain_channels(state, mollify, ALPHA[step], SIGMA[step])
            return clean_estimate(state, self._windows(channels, step, label), step)

        given = np.full(shape, np.nan, np.float32) if evidence.background is None else evidence.background[1]
        background = levelled(given)
        tau = method.tau if background.isfinite().any() else 1
        readings = levelled(cell_means(evidence.position.astype(int), evidence.readings, shape))
        # A gap in the background starts from the mean, which is zero on this scale, and the prior fills it.
        start = pinned(mollify(background.nan_to_num()), readings)
        solver = choose_solver(dataclasses.replace(method, tau=tau), len(evidence.readings) > 0)
        smooth = sdedit(
            solver,
            inpainting(denoiser, readings, mollify),
            start,
            tau,
            lambda: mollify(self._tensor(noise(*shape))),
        )
        sharp = pinned(mollify.invert(smooth), readings)
        return transform.rain_from_standard(transform.scaled(sharp, climatology_factor).cpu().numpy())


def load_sampler(url: str) -> EnsembleSampler:
    checkpoint = Checkpoint.load(url)
    return EnsembleSampler(checkpoint.metadata, checkpoint.networks())


@lru_cache(maxsize=1)
def kept(output: str, weights: str, fingerprint: str) -> tuple[Prepared, EnsembleSampler]:
    """`fingerprint` names the work at hand, so that nothing is carried over into other work."""
    return Prepared(output), load_sampler(weights)
