"""The Muon optimiser: momentum, made nearly orthogonal, so that a matrix learns in all directions alike.

It is by Jordan et al. (2024, https://kellerjordan.github.io/posts/muon), scaled as in arXiv 2502.16982.

torch.optim.Muon works in bfloat16 on any processor, one matrix at a time. On a CPU without bfloat16, for twelve
matrices of 64 × 64, it takes about 15 times as long as this one, which stacks them in single precision.
"""

import itertools
from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.nn import functional

_MOMENTUM = 0.95
_ITERATIONS = 5
_QUINTIC = (3.4445, -4.775, 2.0315)  # as steep at zero as it can be while it keeps singular values near 1
_LIKE_ADAM = 0.2  # the root mean square of a step of Adam's, over its rate


def _shorter_side(weights: Tensor) -> int:
    """A convolution's weights count as a matrix with a row for each channel that it puts out."""
    return min(weights.flatten(1).shape)


def hidden_matrices(network: nn.Module, narrowest: int) -> list[Tensor]:
    """The weights that suit Muon. Layers under `narrowest` rows or columns are inputs and outputs, which do not."""
    layers = (one for one in network.modules() if isinstance(one, nn.Linear | nn.Conv2d))
    return [one.weight for one in layers if _shorter_side(one.weight) >= narrowest]


def orthogonalised(matrices: list[Tensor]) -> list[Tensor]:
    """By Newton-Schulz iteration. Padding with zeros to one shape changes nothing in the result."""
    wide = [one.T if len(one) > one.shape[1] else one for one in matrices]
    rows, columns = (max(one.shape[axis] for one in wide) for axis in (0, 1))
    stack = torch.stack([functional.pad(one, (0, columns - one.shape[1], 0, rows - len(one))) for one in wide])
    stack = stack / stack.norm(dim=(1, 2), keepdim=True).clamp(min=1e-7)
    first, third, fifth = _QUINTIC
    for _ in range(_ITERATIONS):
        gram = stack @ stack.mT
        stack = torch.baddbmm(stack, torch.baddbmm(gram, gram, gram, beta=third, alpha=fifth), stack, beta=first)
    cut = [result[: len(one), : one.shape[1]] for result, one in zip(stack, wide, strict=True)]
    return [result if result.shape == one.shape else result.T for result, one in zip(cut, matrices, strict=True)]


class Muon(torch.optim.Optimizer):
    """Muon with decoupled weight decay, for the hidden matrices of a network."""

    def __init__(self, matrices: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__([{"params": list(matrices)}], {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for _, alike in itertools.groupby(sorted(group["params"], key=_shorter_side), _shorter_side):
                matrices, ahead = list(alike), []
                for matrix in matrices:
                    momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
                    ahead.append(matrix.grad.lerp(momentum.lerp_(matrix.grad, 1 - _MOMENTUM), _MOMENTUM).flatten(1))
                for matrix, change in zip(matrices, orthogonalised(ahead), strict=True):
                    matrix.mul_(1 - group["lr"] * group["weight_decay"])
                    matrix.sub_(change.reshape(matrix.shape), alpha=group["lr"] * _LIKE_ADAM * max(change.shape) ** 0.5)
