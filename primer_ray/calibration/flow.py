"""Choosing how far to follow the flow, on the validation period."""

import numpy as np
import torch
from torch import Tensor

from primer_ray.calibration.validation_set import ValidationSet, usual_backgrounds
from primer_ray.conditional.quantile_function import QuantileFunction
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble.noise import MemberNoise
from primer_ray.ensemble.sampler import EnsembleSampler
from primer_ray.model.metadata import Calibration
from primer_ray.verify.scores import fair_crps

_FLOW_WEIGHTS = (0.0, 0.5, 1.0)
_MEMBERS = 16
_CELL_STEPS, _FEWEST_STEPS, _MOST_STEPS = 25_000, 12, 80  # the work for each weight
_PAIRED = (1, 4, 16)  # ranks by distance of the stations with which each is compared


@torch.no_grad()
def fit_flow_weight(prepared: Prepared, whole: EnsembleSampler, assimilating: bool) -> Calibration:
    """By the CRPS at each station and of the differences between stations, with the same noise for each weight."""
    metadata, fit = whole.metadata, whole.metadata.calibration(assimilating)
    validation, backgrounds = ValidationSet.of(prepared, metadata, assimilating), usual_backgrounds(metadata)
    sampler, cells = EnsembleSampler(metadata, whole.networks, validation.surroundings), validation.places.cells
    count = validation.effort * min(_CELL_STEPS / int(sampler.mask.sum()), _MOST_STEPS)
    steps, weights = validation.weighted_steps(max(int(count), _FEWEST_STEPS))
    observed = validation.observed(steps)
    if not np.nansum(observed) > 0:
        return fit
    evidence = [validation.evidence(step, backgrounds[step % len(backgrounds)]) for step in steps]
    marginals = [sampler.marginals(one, fit) for one in evidence]

    def at_targets(weight: float) -> Tensor:
        plain = Calibration(flow_weight=weight)
        noises = (MemberNoise(0, range(_MEMBERS), one, metadata.step, plain) for one in evidence)
        drawn = [sampler.latent(*pair, plain)[:, *cells.T] for pair in zip(marginals, noises, strict=True)]
        return torch.stack(drawn, 1)

    local = QuantileFunction(torch.stack([one.parameters[*cells.T] for one in marginals]))
    others = np.argsort(np.abs(cells[:, None] - cells).sum(-1), axis=1, kind="stable")
    others = others[:, [min(rank, len(others) - 1) for rank in _PAIRED]].T
    latents, candidates, errors = [at_targets(weight) for weight in _FLOW_WEIGHTS], [], []
    for weight, latent in zip(_FLOW_WEIGHTS, latents, strict=True):
        deviation = float(latent.std() / latents[0].std())
        mean = float(latent.mean() - deviation * latents[0].mean())
        candidates.append(fit.model_copy(update={"flow_weight": weight, "latent_mean": mean, "latent_std": deviation}))
        rain = np.moveaxis(sampler.rain(local, (latent - mean) / deviation, fit), 0, -1)
        between = fair_crps(rain[:, others] - rain[:, None], observed[:, others] - observed[:, None])
        errors.append([weights @ np.nansum(fair_crps(rain, observed), 1), weights @ np.nansum(between, (1, 2))])
    return candidates[int(np.argmin((np.array(errors) / (np.array(errors[0]) + 1e-9)).sum(1)))]
