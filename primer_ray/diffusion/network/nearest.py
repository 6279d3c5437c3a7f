"""The three points nearest each node of the U-Net's grid.

Points are cells of a lattice, so many are equally near: on a full grid, four cells surround each node. Of equally near
points the earlier wins: the one in the lower row, then the one in the lower column. Distances are compared as whole
numbers, so every device and back end chooses alike.

Each search takes the points and the grid's shape. It returns the squared distance in cells and the point's number,
both (sample, node, 3), nearest first. Where a sample has too few points, the distance is infinite and the number zero.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn import functional

from primer_ray.diffusion.network import backends
from primer_ray.diffusion.network.points import Points

NEAREST = 3  # as in the paper; `by_rows` is written for this number
_PLACE_BITS = 3  # enough to number a row's candidates, three on each side of a node
_CACHED_BYTES = 2**21  # a CPU slows down once the keys that it compares outgrow its cache
_NORMAL = 2**61  # added to a long key, so that as a double it is not subnormal, which a CPU may be set to read as zero
_CLEARLY_FARTHER = 1.001  # a ratio of squared distances that rounding in single precision cannot make of a tie


def nearest_points(points: Points, grid: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """Search on the points' own device. The samples in which every cell is a point share one search."""
    search = by_pytorch3d if points.index.is_cuda and backends.has_pytorch3d() else by_rows
    full = points.present[:, -1] & (points.index.shape[1] == points.cells)
    sample = torch.arange(len(full), device=full.device)
    distinct, alike = torch.where(full, full.int().argmax(), sample).unique(return_inverse=True)
    squared, number = search(Points(points.index[distinct], points.present[distinct], points.shape), grid)
    return squared.index_select(0, alike), number.index_select(0, alike)


def node_positions(points: Points, grid: tuple[int, int]) -> Tensor:
    """The centres of the grid's cells, measured as the points' positions are, (node, 2)."""
    axes = zip(points.shape, grid, strict=True)
    device = points.index.device
    return torch.cartesian_prod(
        *((torch.arange(nodes, device=device) + 0.5) * (cells / nodes) for cells, nodes in axes)
    )


@dataclass(frozen=True, eq=False)
class _Offsets:
    """How far the cells lie from the nodes, in a unit so small that every offset is a whole number.

    Attributes:
        north, east: The offsets along each axis, (node, cell).
        per_cell: Units in one cell.
        far: More than the window's diagonal: the distance of a point that is not there.
    """

    north: Tensor
    east: Tensor
    per_cell: int
    far: int

    @classmethod
    def of(cls, points: Points, grid: tuple[int, int]) -> "_Offsets":
        axes = list(zip(points.shape, grid, strict=True))
        half = math.lcm(*(nodes // math.gcd(cells, nodes) for cells, nodes in axes))
        odd = torch.arange(1, 2 * max(*points.shape, *grid), 2, device=points.index.device)
        north, east = (odd[:cells] * half - odd[:nodes, None] * (half * cells // nodes) for cells, nodes in axes)
        return cls(north, east, 2 * half, math.ceil(2 * half * math.hypot(*points.shape)))

    def in_cells(self, squared: Tensor, number: Tensor) -> tuple[Tensor, Tensor]:
        """A search's result, from squared distances in these units."""
        missing = squared >= self.far**2
        return (squared / self.per_cell**2).masked_fill_(missing, torch.inf), number.masked_fill(missing, 0)


def by_rows(points: Points, grid: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """Search one axis at a time, as a distance transform does: along each row, then across the rows.

    A key is one integer that holds, from its highest bits down, a point's squared distance, its row, and its place
    among that row's candidates. So the least key is the nearest point, with ties settled, and it says where that is.
    """
    offsets, rows = _Offsets.of(points, grid), points.shape[0]
    low_bits = (rows - 1).bit_length() + _PLACE_BITS
    spent = 2 * offsets.far**2 << low_bits  # above the key of any point
    if 2 * spent >= _NORMAL:  # never for sides up to 256, the largest preset's
        raise ValueError(f"A window of {points.shape} cells is too large for keys of 64 bits.")
    dtype, base = (torch.int32, 0) if 2 * spent < 2**31 else (torch.int64, _NORMAL)
    start, (first, second, third) = _along_rows(points, offsets, low_bits, dtype)
    row = torch.arange(rows, device=start.device)
    across = (base | offsets.north.square() << low_bits | row << _PLACE_BITS).to(dtype)[..., None]

    def row_of(keys: Tensor) -> Tensor:
        return ((keys & (1 << low_bits) - 1) >> _PLACE_BITS).long()

    def best_three_rows(nearest: Tensor) -> Tensor:
        offers = torch.add(nearest[:, None], across, out=room[: len(nearest)])
        best = [_least(offers, 2)]
        for _ in range(NEAREST - 1):
            best.append(_least(offers.scatter_(2, row_of(best[-1])[:, :, None], base + spent), 2))
        return torch.stack(best) - base

    at_once = len(first) if first.is_cuda else max(_CACHED_BYTES // (dtype.itemsize * rows * math.prod(grid)), 1)
    room = first.new_empty(min(at_once, len(first)), grid[0], rows, grid[1])  # each row's offer to each node
    winner, runner_up, last = torch.cat([best_three_rows(part) for part in first.split(at_once)], 1)
    # Only three other points can be among the nearest: two in the winner's row, and one in the runner-up's.
    beside, further = (winner + (later - first).gather(1, row_of(winner)) for later in (second, third))
    last = last.minimum(further).minimum(runner_up + (second - first).gather(1, row_of(runner_up)))
    keys = torch.stack([winner, runner_up.minimum(beside), runner_up.maximum(beside).minimum(last)], -1)
    number = start[..., None].expand(-1, -1, -1, NEAREST).gather(1, row_of(keys)) + (keys & (1 << _PLACE_BITS) - 1)
    return offsets.in_cells(keys.flatten(1, 2) >> low_bits, number.flatten(1, 2))


def _along_rows(points: Points, offsets: _Offsets, low_bits: int, dtype: torch.dtype) -> tuple[Tensor, list[Tensor]]:
    """In each row, the points nearest each column of nodes.

    Points are numbered in order along the rows, so the candidates are six in succession, three on each side.

    Returns:
        The first candidate's number, and the three least keys, without their row. All are (sample, row, node column).
    """
    (rows, columns), device = points.shape, points.index.device
    # Lay the rows end to end on one line, so far apart that no point of another row can seem near.
    pitch = columns * offsets.per_cell + offsets.far
    origin = torch.arange(rows, device=device)[:, None] * pitch
    cells = (origin + offsets.per_cell * torch.arange(columns, device=device)).flatten().to(dtype)
    line = torch.where(points.present, cells.take(points.index), rows * pitch)
    line = functional.pad(line, (NEAREST, NEAREST), value=rows * pitch)
    nodes = (origin - offsets.east[:, 0]).to(dtype)

    before = functional.pad(points.mask.flatten(1).cumsum(1), (1, 0))
    cut = torch.arange(rows, device=device)[:, None] * columns + (offsets.east < 0).sum(1)
    before = before.gather(1, cut.flatten().expand(len(line), -1))

    def key(place: int) -> Tensor:
        offset = line[:, place:].gather(1, before).unflatten(1, nodes.shape).sub_(nodes)
        return offset.clamp_(-offsets.far, offsets.far).mul_(offset).mul_(1 << low_bits).add_(place)

    # Of two candidates three places apart, exactly one is among the nearest three.
    one, other, another = (key(place).minimum(key(place + NEAREST)) for place in range(NEAREST))
    low, high = one.minimum(other), one.maximum(other)
    least = [low.minimum(another), low.maximum(another).minimum(high), high.maximum(another)]
    return before.unflatten(1, nodes.shape) - NEAREST, least


def _least(keys: Tensor, axis: int) -> Tensor:
    """The minimum. On a CPU torch finds that of long integers slowly, but their bits are in order as doubles too."""
    if keys.dtype == torch.int64:
        return keys.view(torch.float64).amin(axis).view(torch.int64)
    return keys.amin(axis)


def by_pytorch3d(points: Points, grid: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """Let pytorch3d find candidates, as many as it takes to hold every tie, and choose among them by the one rule.

    Left to itself, it settles ties by rounding, and differently on a CPU and on a GPU.
    """
    offsets, nodes, count = _Offsets.of(points, grid), node_positions(points, grid), 2 * NEAREST
    while True:
        rough, number = backends.pytorch3d_nearest(points.position, points.present, nodes, count)
        if (rough[..., -1] >= _CLEARLY_FARTHER * rough[..., NEAREST - 1]).all():
            break
        count *= 2
    number, order = number.sort()
    row, column = points.position.long().gather(1, number.flatten(1)[..., None].expand(-1, -1, 2)).unbind(-1)
    node = torch.arange(len(nodes), device=number.device).repeat_interleave(count)
    squared = offsets.north[node // grid[1], row].square() + offsets.east[node % grid[1], column].square()
    squared = squared.view_as(number).masked_fill(rough.gather(-1, order).isinf(), offsets.far**2)
    squared, order = squared.sort(stable=True)
    return offsets.in_cells(squared[..., :NEAREST], number.gather(-1, order[..., :NEAREST]))


def by_tree(points: Points, grid: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """Search a k-d tree on the host, which settles ties by the tree's layout. Models of format 1 learned with it."""
    nodes = node_positions(points, grid).cpu().numpy()
    found = [
        KDTree(sample[:length]).query(nodes, k=NEAREST)
        for sample, length in zip(points.position.cpu().numpy(), points.present.sum(1).tolist(), strict=True)
    ]
    distance, number = (torch.from_numpy(np.stack(part)).to(points.index.device) for part in zip(*found, strict=True))
    return distance.square().float(), torch.where(distance.isfinite(), number, 0)
