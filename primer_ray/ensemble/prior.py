"""Members from the diffusion prior, by the methods of the PRIMER paper (Sun et al. 2025, arXiv 2506.11698)."""

import dataclasses
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from primer_ray.data.domain import cell_means
from primer_ray.data.downscaling import block_side, with_detail
from primer_ray.diffusion.channels import rain_channels
from primer_ray.diffusion.inpainting import inpainting, pinned
from primer_ray.diffusion.mollifier import Mollifier
from primer_ray.diffusion.objective import clean_estimate
from primer_ray.diffusion.samplers import Ancestral, Multistep, Sampler
from primer_ray.diffusion.schedule import ALPHA, SIGMA
from primer_ray.diffusion.sdedit import sdedit
from primer_ray.diffusion.windows import Windows
from primer_ray.ensemble.evidence import Evidence
from primer_ray.ensemble.method import SamplingMethod
from primer_ray.model.metadata import ModelMetadata
from primer_ray.model.networks import Networks

_FROM_NOISE = 0.85  # a τ from which next to nothing of the background is left


def choose_solver(method: SamplingMethod, gauges: bool) -> Sampler:
    """The way back from noise for SDEdit. Inpainting and a start from pure noise both need more calls."""
    if method.sampler == "paper":
        return Ancestral(passes=5 if gauges else 1)
    if gauges:
        return Multistep(calls=32, churn=5)
    return Multistep(calls=16 if method.tau < _FROM_NOISE else 48)


class PriorSampler:
    """The prior's network, set up on the cells of a mask (row, column).

    Attributes:
        network: Reads a field of any size through overlapping windows. The flow calls it too.
    """

    def __init__(self, metadata: ModelMetadata, networks: Networks, mask: Tensor) -> None:
        self.network = Windows(networks.prior, metadata.preset, mask, tree=metadata.format_version == 1)
        self._metadata, self._networks, self._mollify = metadata, networks, Mollifier(mask)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self._networks.device)

    def sdedit(
        self,
        evidence: Evidence,
        method: SamplingMethod,
        noise: Callable[..., np.ndarray],
        scenarios: np.ndarray | None = None,
    ) -> np.ndarray:
        """SDEdit from the background, if any, with the gauges, if any, inpainted. Rain in mm, (member, row, column).

        Of several backgrounds, each cell starts from the first that has a value there. Each member of a
        forecast starts from its own of `scenarios`, (member, row, column).
        """
        transform, shape, mollify = self._metadata.transform, self._metadata.domain.shape, self._mollify
        label = self._metadata.label(method.prior)
        factor = self._networks.climatology_factor[label]

        def levelled(rain: np.ndarray) -> Tensor:
            return transform.scaled(self._tensor(transform.standard(rain)), 1 / factor)

        def denoiser(state: Tensor, step: int) -> Tensor:
            channels = rain_channels(state, mollify, ALPHA[step], SIGMA[step])
            return clean_estimate(state, self.network(channels, step, label), step)

        given = np.full(shape, np.nan, np.float32) if scenarios is None else scenarios
        for rain in evidence.backgrounds.values():
            given = np.where(np.isnan(given), rain[1], given)
        tau = method.tau if evidence.available else 1
        readings = levelled(cell_means(evidence.gauges.cells, evidence.readings, shape))
        if block_side(given) > 1:  # noise to τ leaves the scales within a block as empty as they came
            given = with_detail(given, noise(*shape), transform.power)
        # A gap in the background starts from the mean, which is zero on this scale, and the prior fills it.
        start = pinned(mollify(levelled(given).nan_to_num()), readings)
        solver = choose_solver(dataclasses.replace(method, tau=tau), len(evidence.readings) > 0)
        smooth = sdedit(
            solver, inpainting(denoiser, readings, mollify), start, tau, lambda: mollify(self._tensor(noise(*shape)))
        )
        sharp = pinned(mollify.invert(smooth), readings)
        return transform.rain_from_standard(transform.scaled(sharp, factor).cpu().numpy())
