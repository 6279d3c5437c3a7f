"""What all training shares: seeding, batches as tensors, the learning rate's schedule and the weights' average."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from primer_ray.training.batches import Batch

_LONGEST_WARM_UP = 1000  # steps
_AVERAGED_SHARE = 1 / 8  # of the steps so far


def as_tensors(batch: Batch, device: torch.device) -> dict[str, Tensor]:
    return {key: torch.tensor(values, device=device) for key, values in batch.items()}


def seed_torch(*numbers: int) -> None:
    torch.manual_seed(int(np.random.SeedSequence(numbers).generate_state(1)[0]))


def cosine_schedule(optimiser: torch.optim.Optimizer, steps: int, taken: int = 0) -> LambdaLR:
    """A learning rate that rises over the first 4% of the steps, and falls along a cosine.

    The fall is that of Loshchilov and Hutter (2017, arXiv 1608.03983). `taken` resumes it after that many steps.
    """
    warm_up = min(_LONGEST_WARM_UP, 1 + steps / 25)

    def factor(step: int) -> float:
        return min(1, (step + 1) / warm_up) * (1 + math.cos(math.pi * step / steps)) / 2

    return LambdaLR(optimiser, factor, last_epoch=taken - 1)


@torch.no_grad()
def recent_average(averaged: Sequence[Tensor], current: Sequence[Tensor], count: Tensor | int) -> None:
    """For torch's `AveragedModel`: an average whose span grows with training, so that it suits runs of any length."""
    torch._foreach_lerp_(list(averaged), list(current), 1 / (1 + (int(count) + 1) * _AVERAGED_SHARE))
