"""Where a batch of values lies, and all that follows from that alone.

Points do not move during sampling, so neighbours and weights are worked out once and kept.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

KERNEL = 7  # side of the sparse convolution's kernel, as in the paper


@dataclass(frozen=True, eq=False)
class Points:
    """Cells of a window, padded to one length. No cell occurs twice in a sample.

    Attributes:
        index: Flat position in the window, (sample, point). One sample serves a whole batch.
        present: False on padding, (sample, point).
        shape: Rows and columns of the window.
    """

    index: Tensor
    present: Tensor
    shape: tuple[int, int]

    @classmethod
    def of(cls, mask: Tensor) -> "Points":
        """The cells that are true in a mask, (sample, row, column)."""
        flat = mask.flatten(1)
        index = torch.argsort(~flat, dim=1, stable=True)[:, : max(int(flat.sum(1).max()), 1)]
        return cls(index, flat.gather(1, index), (mask.shape[1], mask.shape[2]))

    @property
    def cells(self) -> int:
        return self.shape[0] * self.shape[1]

    @cached_property
    def position(self) -> Tensor:
        """Cell centres from the window's south-west corner, in cells, (sample, point, 2)."""
        return torch.stack([self.index // self.shape[1], self.index % self.shape[1]], -1) + 0.5

    def flat(self, batch: int) -> Tensor:
        """Position of every point among the cells of a whole batch of windows, (batch × point)."""
        return (self.index + self.cells * torch.arange(batch, device=self.index.device)[:, None]).flatten()

    def take(self, field: Tensor) -> Tensor:
        """(batch, row, column, ...) to (batch, point, ...). Padding reads some cell that is no point."""
        if self.full:
            return field.flatten(1, 2).contiguous()
        return field.flatten(0, 2).index_select(0, self.flat(len(field))).unflatten(0, (len(field), -1))

    def put(self, values: Tensor) -> Tensor:
        """(batch, point, channel) to (batch, row, column, channel), zero where there is no point."""
        batch, _, channels = values.shape
        if self.full:
            return values.contiguous().unflatten(1, self.shape)
        if self.padded:
            values = values * self.present[..., None]
        field = values.new_zeros(batch * self.cells, channels)
        field.index_copy_(0, self.flat(batch), values.flatten(0, 1))
        return field.view(batch, *self.shape, channels)

    @cached_property
    def padded(self) -> bool:
        return not bool(self.present.all())

    @cached_property
    def full(self) -> bool:
        """Every cell is a point, so `take` and `put` need not copy."""
        return self.index.shape[1] == self.cells and not self.padded

    @cached_property
    def neighbours(self) -> Tensor:
        """How many points lie under the kernel around each point, itself included, (sample, point)."""
        occupied = self.put(torch.ones_like(self.index, dtype=torch.float32)[..., None])[..., 0]
        reach = KERNEL // 2
        area = functional.pad(occupied, (reach + 1, reach, reach + 1, reach)).cumsum(1).cumsum(2)
        rows = area[:, KERNEL:] - area[:, :-KERNEL]
        return self.take(rows[:, :, KERNEL:] - rows[:, :, :-KERNEL]).clamp(min=1)

    @cached_property
    def pairs_per_cell(self) -> float:
        """The work of convolving pair by pair, for each cell that a dense convolution would visit."""
        return float((self.neighbours * self.present).sum()) / (len(self.index) * self.cells)

    @cached_property
    def pairs(self) -> tuple[Tensor, Tensor, Tensor]:
        """Every (point, neighbour, kernel position), with points numbered through all samples."""
        samples, length = self.index.shape
        reach, device = KERNEL // 2, self.index.device
        rows, columns = self.shape[0] + 2 * reach, self.shape[1] + 2 * reach
        number = self.present.flatten().nonzero()[:, 0]
        row, column = self.position.long().flatten(0, 1)[number].T
        corner = (number // length * rows + row) * columns + column
        table = torch.full((samples * rows * columns,), -1, device=device)
        table[corner + reach * columns + reach] = number
        side = torch.arange(KERNEL, device=device)
        found = table[corner[:, None] + (side[:, None] * columns + side).flatten()]
        point, tap = (found >= 0).nonzero().T
        return number[point], found[point, tap], tap
