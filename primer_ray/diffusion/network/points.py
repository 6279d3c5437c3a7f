"""Where a batch of values lies, and all that follows from that alone.

Points do not move during sampling, so neighbours and weights are worked out once and kept.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from primer_ray.diffusion.network import backends

KERNEL = 7  # side of the sparse convolution's kernel, as in the paper


@dataclass(frozen=True, eq=False)
class Points:
    """Cells of a window, padded to one length. No cell occurs twice in a sample.

    Attributes:
        index: Flat position in the window, ascending, with padding last, (sample, point). One sample can serve a
            whole batch.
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
        if flat.all():
            index = torch.arange(flat.shape[1], device=mask.device).expand_as(flat)
        else:
            index = torch.argsort(~flat, dim=1, stable=True)[:, : max(int(flat.sum(1).max()), 1)]
        return cls(index, flat.gather(1, index), (mask.shape[1], mask.shape[2]))

    @property
    def cells(self) -> int:
        """How many cells the window has."""
        return self.shape[0] * self.shape[1]

    @cached_property
    def position(self) -> Tensor:
        """Cell centres from the window's south-west corner, in cells, (sample, point, 2)."""
        centres = torch.cartesian_prod(*(torch.arange(side, device=self.index.device) + 0.5 for side in self.shape))
        return functional.embedding(self.index, centres)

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
    def mask(self) -> Tensor:
        """True on the cells that are points, (sample, row, column)."""
        empty = self.present.new_zeros(len(self.index), self.cells)
        return empty.scatter_(1, self.index, self.present).unflatten(1, self.shape)

    @cached_property
    def padded(self) -> bool:
        """Some sample has fewer points than the longest."""
        return not bool(self.present.all())

    @cached_property
    def full(self) -> bool:
        """Every cell is a point, so `take` and `put` need not copy."""
        return self.index.shape[1] == self.cells and not self.padded

    @cached_property
    def neighbours(self) -> Tensor:
        """How many points lie under the kernel around each point, itself included, (sample, point)."""
        reach = KERNEL // 2
        area = functional.pad(self.mask.float(), (reach + 1, reach, reach + 1, reach)).cumsum(1).cumsum(2)
        rows = area[:, KERNEL:] - area[:, :-KERNEL]
        return self.take(rows[:, :, KERNEL:] - rows[:, :, :-KERNEL]).clamp(min=1)

    @cached_property
    def pairs_per_cell(self) -> float:
        """The work of convolving pair by pair, for each cell that a dense convolution would visit."""
        return float((self.neighbours * self.present).sum()) / (len(self.index) * self.cells)

    @cached_property
    def pairs(self) -> tuple[Tensor, Tensor, Tensor]:
        """Every (point, neighbour, place in the kernel), with points numbered through all samples."""
        number = self.present.flatten().nonzero()[:, 0]
        cells = torch.column_stack([number // self.index.shape[1], self.position.flatten(0, 1)[number].long()])
        side = torch.arange(KERNEL, device=number.device) - KERNEL // 2
        hashed = number.is_cuda and len(number) > 0 and backends.has_torchsparse()
        found = (backends.torchsparse_neighbours if hashed else self._look_up)(cells, torch.cartesian_prod(side, side))
        point, place = (found >= 0).nonzero().T
        return number[point], number[found[point, place]], place

    def _look_up(self, cells: Tensor, offsets: Tensor) -> Tensor:
        """As `backends.torchsparse_neighbours`, in a table of every cell, with a border for the kernel's reach."""
        reach = KERNEL // 2
        rows, columns = (side + 2 * reach for side in self.shape)
        sample, row, column = cells.T
        entry = (sample * rows + row + reach) * columns + column + reach
        table = torch.full((len(self.index) * rows * columns,), -1, device=cells.device)
        table[entry] = torch.arange(len(cells), device=cells.device)
        return table[entry[:, None] + offsets[:, 0] * columns + offsets[:, 1]]
