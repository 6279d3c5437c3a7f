import pytest
import torch

from primer_ray.diffusion.network import backends
from primer_ray.diffusion.network.lattice import Lattice
from primer_ray.diffusion.network.nearest import by_pytorch3d, by_tree, nearest_points
from primer_ray.diffusion.network.points import Points

SHAPES = [(1, 1), (1, 7), (7, 1), (2, 2), (16, 24), (17, 26), (13, 21), (4, 256), (255, 5)]


def windows(shape):
    """From empty to full, and one with points in a corner only."""
    torch.manual_seed(0)
    mask = torch.rand(8, *shape) < torch.tensor([0.3, 1, 0, 0.005, 0.03, 0.9, 1, 1])[:, None, None]
    mask[-1, 2:], mask[-1, :, 2:] = False, False
    return Points.of(mask), ((shape[0] + 1) // 2, (shape[1] + 1) // 2)


def searched_by_hand(points, grid):
    spacing = torch.tensor(points.shape).double() / torch.tensor(grid)
    nodes = (torch.cartesian_prod(torch.arange(grid[0]), torch.arange(grid[1])) + 0.5) * spacing
    squared = (nodes[:, None] - points.position[:, None]).square().sum(-1).round(decimals=8)
    squared = torch.nn.functional.pad(squared.masked_fill(~points.present[:, None], torch.inf), (0, 3), value=torch.inf)
    squared, number = (part[..., :3] for part in squared.sort(stable=True))
    return squared.float(), number * squared.isfinite()


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_the_nearest_points_are_those_of_brute_force_and_the_earlier_wins_a_tie(shape):
    torch.testing.assert_close(nearest_points(*windows(shape)), searched_by_hand(*windows(shape)))


def test_the_largest_window_with_odd_sides_is_searched_and_a_larger_one_refused():
    mask = torch.zeros(1, 511, 509, dtype=torch.bool)
    mask[0, 0, :2] = mask[0, 254, 252] = mask[0, 100, 7] = True
    points = Points.of(mask[:, :255, :253])
    torch.testing.assert_close(nearest_points(points, (128, 127)), searched_by_hand(points, (128, 127)))
    with pytest.raises(ValueError, match="too large"):
        nearest_points(Points.of(mask), (256, 255))


def test_the_search_holds_where_another_library_has_set_the_processor_to_flush_subnormal_numbers():
    torch.set_flush_denormal(True)
    try:
        found = nearest_points(*windows((37, 23)))
    finally:
        torch.set_flush_denormal(False)
    torch.testing.assert_close(found, searched_by_hand(*windows((37, 23))))


@pytest.mark.skipif(not backends.has_pytorch3d(), reason="needs pytorch3d")
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_pytorch3d_leads_to_the_same_points(shape):
    points, grid = windows(shape)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    found = by_pytorch3d(Points(points.index.to(device), points.present.to(device), shape), grid)
    torch.testing.assert_close(found, searched_by_hand(points, grid), check_device=False)


def test_ties_are_settled_by_the_rule_even_if_a_back_end_prefers_the_later_points(monkeypatch):
    def later_first(position, present, nodes, count):
        squared = (nodes[:, None] - position[:, None]).square().sum(-1).masked_fill(~present[:, None], torch.inf)
        squared, number = squared.flip(-1).sort(stable=True)
        return squared[..., :count], position.shape[1] - 1 - number[..., :count]

    monkeypatch.setattr(backends, "pytorch3d_nearest", later_first)
    offset = (torch.arange(14) - 6.5).square()
    ring = offset[:, None] + offset == 12.5  # twelve points, all as far from the middle node
    points = Points.of(torch.stack([ring, torch.ones_like(ring)]))
    torch.testing.assert_close(by_pytorch3d(points, (7, 7)), searched_by_hand(points, (7, 7)))


def test_the_tree_finds_points_that_are_as_near():
    points, grid = windows((17, 26))
    torch.testing.assert_close(by_tree(points, grid)[0], searched_by_hand(points, grid)[0], atol=1e-4, rtol=1e-4)


def test_each_node_takes_the_inverse_distance_mean_in_value_and_gradient():
    torch.manual_seed(0)
    points = Points.of(torch.rand(2, 17, 26) < 0.1)
    values = torch.randn(*points.index.shape, 5, requires_grad=True)
    squared, number = searched_by_hand(points, (4, 9))
    near = torch.stack([sample[chosen] for sample, chosen in zip(values, number, strict=True)])
    theirs = ((near / squared[..., None]).sum(2) / (1 / squared).sum(2, keepdim=True)).mT.unflatten(2, (4, 9))
    ours = Lattice.over(points, (4, 9)).to_grid(values)
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=1e-4)
    gradients = (torch.autograd.grad(grid.sin().sum(), values) for grid in (ours, theirs))
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)


def test_a_field_sent_to_the_grid_and_back_returns_in_place_on_a_non_square_domain():
    points = Points.of(torch.ones(1, 20, 46, dtype=torch.bool))
    lattice = Lattice.over(points, (10, 23))
    back = lattice.to_points(lattice.to_grid(points.position))
    # The field is each point's own coordinates, so the error is a displacement, in cells.
    assert (back - points.position).abs().max() < 0.7
    assert (back - points.position).mean(1).abs().max() < 0.2


def test_a_lone_point_fills_the_grid_and_padding_counts_for_nothing():
    mask = torch.zeros(2, 6, 8, dtype=torch.bool)
    mask[0, 2, 5], mask[1] = True, True
    values = torch.full((2, 48, 1), 99.0)
    values[0, 0] = 7
    assert Lattice.over(Points.of(mask), (3, 4)).to_grid(values)[0].unique().tolist() == [7]
