"""Choosing how far to follow the flow, on the validation period, by scores that see a field's texture."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from primer_ray.calibration.validation_set import ValidationSet, usual_backgrounds
from primer_ray.conditional.quantile_function import QuantileFunction
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble.noise import MemberNoise
from primer_ray.ensemble.sampler import EnsembleSampler
from primer_ray.model.metadata import Calibration, ModelMetadata
from primer_ray.verify.scores import fair_crps

_FLOW_WEIGHTS = (0.0, 0.5, 1.0)
_PROOF = 2  # standard errors by which a weight must beat the usual one
_MEMBERS = 8
_CELL_STEPS, _FEWEST_STEPS, _MOST_STEPS = 40_000, 12, 60  # the work for each weight
_PAIRED = (1, 4, 16)  # ranks by distance of the sites with which each is compared
_MOST_CENTRES = 400  # sites at which peaks and differences are scored


@dataclass(frozen=True)
class _Truth:
    """What members are scored against: a fine grid's cells if that is trusted to teach, and otherwise gauges.

    Attributes:
        cells: Row and column of each site, (site, 2).
        read: Their rain at some steps, (step, site).
        backgrounds: Those to draw from, in turn.
        around: How many sites a local peak is taken over.
        usual: The flow weight that stands unless another is surely better: 1 if the flow learned from this very
            grid, and 0 at stations, which see little of a texture.
    """

    cells: np.ndarray
    read: Callable[[np.ndarray], np.ndarray]
    backgrounds: list[tuple[str, ...]]
    around: int
    usual: float

    @classmethod
    def of(cls, validation: ValidationSet, metadata: ModelMetadata) -> "_Truth":
        if not (metadata.taught and (name := metadata.fine_grid)):
            return cls(validation.places.cells, validation.observed, usual_backgrounds(metadata), around=5, usual=0)
        cells = np.argwhere(validation.surroundings)

        def read(steps: np.ndarray) -> np.ndarray:
            fields = (validation.prepared.background(name, step[None])[0] for step in steps)
            return metadata.gain[name] * np.stack([one[*cells.T] for one in fields])

        return cls(cells, read, [tuple(metadata.coarse)], around=25, usual=1)


def texture_errors(rain: np.ndarray, observed: np.ndarray, cells: np.ndarray, around: int) -> np.ndarray:
    """The CRPS of values, of local peaks and of differences between neighbours, summed over sites, (3, step).

    Args:
        rain, observed: (step, site, member) and (step, site).
        around: How many of the nearest sites a peak is taken over.
    """
    centres = np.arange(0, len(cells), -(-len(cells) // _MOST_CENTRES))
    ranks = np.minimum(np.arange(max(around, *_PAIRED) + 1), len(cells) - 1)
    nearest = KDTree(cells).query(cells[centres], (ranks + 1).tolist())[1]
    near, paired = nearest[:, :around], nearest[:, _PAIRED]
    rain = np.where(np.isfinite(observed)[..., None], rain, np.nan)
    pairs = [
        (rain, observed),
        (np.fmax.reduce(rain[:, near], 2), np.fmax.reduce(observed[:, near], 2)),
        (rain[:, paired] - rain[:, centres, None], observed[:, paired] - observed[:, centres, None]),
    ]
    return np.stack([np.nansum(fair_crps(*pair).reshape(len(rain), -1), 1) for pair in pairs])


def surest_gain(errors: np.ndarray, usual: int) -> int:
    """Which of (candidate, score, step) gains most over the usual one, less what may be chance."""
    gains = ((errors[usual] - errors) / (errors[usual].sum(1, keepdims=True) + 1e-9)).mean(1)
    return int(np.argmax(gains.sum(1) - _PROOF * gains.std(1) * np.sqrt(gains.shape[1])))


@torch.no_grad()
def fit_flow_weight(prepared: Prepared, whole: EnsembleSampler, assimilating: bool) -> Calibration:
    """Every weight gets the same noise. What it does to the latent mean and deviation is measured, and taken out."""
    metadata, fit = whole.metadata, whole.metadata.calibration(assimilating)
    validation = ValidationSet.of(prepared, metadata, assimilating)
    sampler, truth = EnsembleSampler(metadata, whole.networks, validation.surroundings), _Truth.of(validation, metadata)
    count = validation.effort * min(_CELL_STEPS / int(sampler.mask.sum()), _MOST_STEPS)
    steps, weights = validation.weighted_steps(max(int(count), _FEWEST_STEPS))
    drawn = sampler.mask.cpu().numpy()[*truth.cells.T]
    cells, observed = truth.cells[drawn], truth.read(steps)[:, drawn]
    if not np.nansum(observed) > 0:
        return fit
    evidence = [validation.evidence(step, truth.backgrounds[step % len(truth.backgrounds)]) for step in steps]
    marginals = [sampler.marginals(one, fit) for one in evidence]

    def at_targets(weight: float) -> Tensor:
        plain = Calibration(flow_weight=weight)
        noises = (MemberNoise(0, range(_MEMBERS), one, metadata.step, plain) for one in evidence)
        drawn = [sampler.latent(*pair, plain)[:, *cells.T] for pair in zip(marginals, noises, strict=True)]
        return torch.stack(drawn, 1)

    local = QuantileFunction(torch.stack([one.parameters[*cells.T] for one in marginals]))
    shown = local.at(local.parameters.new_tensor(1.0)) > metadata.transform.dry  # elsewhere the latent seldom shows
    shown = shown if shown.any() else ~shown
    latents, candidates, errors = [at_targets(weight) for weight in _FLOW_WEIGHTS], [], []
    for weight, latent in zip(_FLOW_WEIGHTS, latents, strict=True):
        deviation = float(latent[:, shown].std() / latents[0][:, shown].std())
        mean = float(latent[:, shown].mean() - deviation * latents[0][:, shown].mean())
        candidates.append(fit.model_copy(update={"flow_weight": weight, "latent_mean": mean, "latent_std": deviation}))
        rain = np.moveaxis(sampler.rain(local, (latent - mean) / deviation, fit), 0, -1)
        errors.append(weights * texture_errors(rain, observed, cells, truth.around))
    return candidates[surest_gain(np.array(errors), _FLOW_WEIGHTS.index(truth.usual))]
