"""Members for one interval, by either method. Arrays in, arrays out."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from primer_ray.data.cells import cell_means
from primer_ray.diffusion.channels import rain_channels, score_channels
from primer_ray.diffusion.conditional import normal_scores
from primer_ray.diffusion.gaussian import gaussian_field
from primer_ray.diffusion.inpainting import inpainting, pinned
from primer_ray.diffusion.mollifier import Mollifier
from primer_ray.diffusion.objective import clean_estimate
from primer_ray.diffusion.samplers import Ancestral, Multistep, Sampler
from primer_ray.diffusion.schedule import ALPHA, SIGMA
from primer_ray.diffusion.sdedit import sdedit
from primer_ray.ensemble.evidence import Evidence
from primer_ray.ensemble.leads import Leads
from primer_ray.ensemble.neighbourhoods import distribution_at
from primer_ray.ensemble.noise import MemberNoise
from primer_ray.ensemble.recipe import Recipe
from primer_ray.ensemble.windows import Windows
from primer_ray.model.distribution import LENGTHS, PARAMETERS, Distribution
from primer_ray.training.card import Calibration, Card
from primer_ray.training.networks import Networks

VALUES_AT_ONCE = 2_000_000  # members × cells; bounds the memory of sampling
_CEILING = 3  # times the heaviest rain in training or in the evidence: the tails are extrapolation beyond it


def choose_sampler(recipe: Recipe, gauges: bool) -> Sampler:
    if recipe.sampler == "paper":
        return Ancestral(passes=5 if gauges else 1)
    if gauges:
        return Multistep(calls=32, churn=5)
    return Multistep(calls=16 if recipe.tau < 0.85 else 48)


class Drawer:
    """One stage's weights, set up on the cells that are drawn."""

    def __init__(self, card: Card, networks: Networks, cells: np.ndarray | None = None) -> None:
        """`cells` narrows the drawing to a mask (row, column)."""
        self.card, self.networks = card, networks
        self.mask = networks.covered if cells is None else networks.covered & self._tensor(cells)
        self._cells = self.mask.nonzero().cpu().numpy()
        self._windows = Windows(networks.prior, card.preset, self.mask)
        self._mollify = Mollifier(self.mask)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.networks.device)

    @torch.no_grad()
    def draw(
        self, evidence: Evidence, recipe: Recipe, members: range, seed: int, leads: Leads | None = None
    ) -> np.ndarray:
        """Rain in mm, (member, row, column), NaN on cells that no source covers. `leads` is for a forecast."""
        card = self.card
        fit = card.calibration(gauges=len(evidence.readings) > 0)
        if leads:
            if evidence.background is None or np.isnan(evidence.background[1]).all():  # this run ended earlier
                return np.full((len(members), *card.domain.shape), np.nan, np.float32)
            days = evidence.lead_days(card.step)
            evidence = evidence.scaled(leads.gain)
            recipe = dataclasses.replace(recipe, tau=leads.tau(recipe.tau, days))
        if recipe.method == "conditional":
            margins = self.margins(evidence).stretched(fit.stretch, fit.lift)
            if leads:
                plain = self.margins(dataclasses.replace(evidence, background=None))
                margins = margins.towards(plain, leads.blend(days)).widened(leads.spread(days), card.transform.power)

        rain = np.empty((len(members), *card.domain.shape), np.float32)
        size = math.ceil(VALUES_AT_ONCE / self.mask.numel())
        for first in range(0, len(members), size):
            noise = MemberNoise(seed, members[first : first + size], evidence, card.step, fit)
            if recipe.method == "conditional":
                rain[first : first + size] = self.rain(margins, self.scores(margins, noise, fit.trust), fit)
            else:
                rain[first : first + size] = self.edited(evidence, recipe, noise)
        rain = np.minimum(rain, _CEILING * max(card.transform.record, evidence.heaviest))
        return np.where(self.mask.cpu().numpy(), rain, np.float32(np.nan))

    def margins(self, evidence: Evidence) -> Distribution:
        """Each cell's distribution, (row, column)."""
        parameters = torch.zeros(*self.mask.shape, PARAMETERS, device=self.mask.device)
        parameters[self.mask] = distribution_at(self.networks, self.card, evidence, self._cells).parameters
        return Distribution(parameters)

    def rain(self, margins: Distribution, scores: Tensor, fit: Calibration) -> np.ndarray:
        """Normal scores, sent through each cell's distribution."""
        roots = margins.root((scores - fit.drift) / fit.swell)
        return fit.amount * self.card.transform.rain_from_root(roots.cpu().numpy())

    def scores(self, margins: Distribution, noise: MemberNoise, trust: float) -> Tensor:
        """A field of normal scores from the diffusion, (member, row, column)."""

        def velocity(state: Tensor, step: int) -> Tensor:
            return self._windows(score_channels(state, margins.summary), step, len(self.card.sources))

        white = self._tensor(noise(len(LENGTHS), *self.mask.shape))
        return normal_scores(velocity, gaussian_field(white, margins.loadings, self.card.domain.aspect), trust)

    def edited(self, evidence: Evidence, recipe: Recipe, noise: Callable[..., np.ndarray]) -> np.ndarray:
        """The paper's methods: SDEdit from the background, if any, with the gauges, if any, inpainted."""
        transform, shape, mollify = self.card.transform, self.card.domain.shape, self._mollify

        label = self.card.label(recipe.prior)
        relief = self.networks.relief[label]

        def levelled(rain: np.ndarray) -> Tensor:
            return transform.scaled(self._tensor(transform.standard(rain)), 1 / relief)

        def denoiser(state: Tensor, step: int) -> Tensor:
            channels = rain_channels(state, mollify, ALPHA[step], SIGMA[step])
            return clean_estimate(state, self._windows(channels, step, label), step)

        given = np.full(shape, np.nan, np.float32) if evidence.background is None else evidence.background[1]
        background = levelled(given)
        tau = recipe.tau if background.isfinite().any() else 1
        readings = levelled(cell_means(evidence.position.astype(int), evidence.readings, shape))
        # A gap in the background starts from the mean, which is zero on this scale, and the prior fills it.
        start = pinned(mollify(background.nan_to_num()), readings)
        sampler = choose_sampler(dataclasses.replace(recipe, tau=tau), len(evidence.readings) > 0)
        smooth = sdedit(
            sampler,
            inpainting(denoiser, readings, mollify),
            start,
            tau,
            lambda: mollify(self._tensor(noise(*shape))),
        )
        sharp = pinned(mollify.invert(smooth), readings)
        return transform.rain_from_standard(transform.scaled(sharp, relief).cpu().numpy())
