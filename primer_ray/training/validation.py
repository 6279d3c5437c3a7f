"""The loss of the averaged weights on the validation period: the same samples and noise each time."""

from collections import defaultdict

import numpy as np
import torch
from torch import distributed

from primer_ray.data.prepared import Prepared
from primer_ray.training.learner import Learner
from primer_ray.training.optimisation import seed_torch
from primer_ray.training.samples import Samples

_BATCH = 16
_MOST_BATCHES = 24


class Validation:
    """Each worker scores a share of the batches, and all end with the same means."""

    def __init__(self, learner: Learner, rank: int, workers: int) -> None:
        plan, prepared = learner.plan, Prepared(learner.plan.output)
        self.learner, self.batches = learner, {}
        if not len(prepared.steps("validate")):
            return
        samples, names = Samples(prepared, plan.metadata, "validate"), list(plan.weights)
        # About a tenth of the work of training, over all the checks of a stage.
        for number in range(rank, int(np.clip(plan.steps // 80, 4, _MOST_BATCHES)), workers):
            random = np.random.default_rng([plan.seed, number])
            batch = samples.fields([names[(number + n) % len(names)] for n in range(_BATCH)], random)
            if plan.metadata.conditional:
                batch |= samples.for_flow(_BATCH, random, random)
            self.batches[number] = batch

    @torch.no_grad()
    def __call__(self) -> dict[str, float]:
        """Mean losses, named `prior: SOURCE` and `flow`. None without such a period."""
        metadata, found = self.learner.plan.metadata, defaultdict[str, list[float]](list)
        losses = self.learner.losses_of(self.learner.averaged).eval()
        for number, batch in self.batches.items():
            seed_torch(number)
            for piece in self.learner.pieces(batch):
                errors = losses(piece)
                prior, filled = errors.pop("prior"), piece["field"].isfinite().flatten(1).any(1)
                for name in metadata.sources:
                    errors[f"prior: {name}"] = prior[filled & (piece["source"] == metadata.label(name))]
                for name, values in errors.items():
                    found[name] += values.tolist()
        shares = [dict(found)]
        if distributed.is_initialized():
            shares *= distributed.get_world_size()
            distributed.all_gather_object(shares, dict(found))
        pooled = {name: [value for share in shares for value in share.get(name, [])] for name in shares[0]}
        return {name: float(np.mean(values)) for name, values in pooled.items() if values}
