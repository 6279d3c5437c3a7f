import pytest
import torch

from primer_ray.diffusion.network import backends
from primer_ray.diffusion.network.lattice import Lattice, nearest_points
from primer_ray.diffusion.network.points import Points
from primer_ray.diffusion.network.sparse import sparse_conv


def scattered(cover, samples=2, shape=(17, 26)):
    torch.manual_seed(0)
    return Points.of(torch.rand(samples, *shape) < cover)


def convolved_by_hand(values, weight, points):
    offset = (points.position[:, None] - points.position[:, :, None]).long()
    near = (offset.abs() <= 3).all(-1) & points.present[:, None]
    taps = weight[:, (offset[..., 0] + 3).clamp(0, 6), (offset[..., 1] + 3).clamp(0, 6)].movedim(0, -1)
    return (taps * near[..., None] * values[:, None]).sum(2)


def with_gradients(function, values, weight, points):
    values, weight = values.clone().requires_grad_(), weight.clone().requires_grad_()
    result = function(values, weight, points) * points.present[..., None]
    result.sin().sum().backward()
    return result.cpu(), values.grad.cpu(), weight.grad.cpu()


@pytest.mark.parametrize("samples", [1, 2], ids=["shared points", "points of their own"])
@pytest.mark.parametrize("cover", [0.02, 0.1, 0.5, 1.0])
@pytest.mark.parametrize("channels", [3, 40], ids=["narrow", "in groups"])
def test_sparse_convolution_matches_brute_force_in_value_and_gradient(cover, samples, channels):
    points = scattered(cover, samples)
    values, weight = torch.randn(2, points.index.shape[1], channels), torch.randn(channels, 7, 7) / 7
    torch.testing.assert_close(
        with_gradients(sparse_conv, values, weight, points),
        with_gradients(convolved_by_hand, values, weight, points),
        atol=2e-4,
        rtol=1e-4,
    )


def test_density_counts_the_points_under_the_kernel():
    points = scattered(0.3)
    counted = convolved_by_hand(torch.ones(*points.index.shape, 1), torch.ones(1, 7, 7), points)[..., 0]
    assert torch.equal(points.neighbours[points.present], counted[points.present])


def test_nearest_points_match_brute_force_in_value_and_gradient():
    points = scattered(0.1)
    points.position.add_(0.2 * torch.rand_like(points.position))  # so that no two are equally near
    nodes = torch.cartesian_prod((torch.arange(4) + 0.5) * 17 / 4, (torch.arange(9) + 0.5) * 26 / 9)

    def by_hand(values):
        squared = torch.cdist(nodes[None].double(), points.position.double()).square().float()
        squared, index = squared.masked_fill(~points.present[:, None], torch.inf).topk(3, largest=False)
        near = torch.stack([sample[chosen] for sample, chosen in zip(values, index, strict=True)])
        return ((near / squared[..., None]).sum(2) / (1 / squared).sum(2, keepdim=True)).mT.unflatten(2, (4, 9))

    values = torch.randn(*points.index.shape, 5, requires_grad=True)
    ours, theirs = Lattice.over(points, (4, 9)).to_grid(values), by_hand(values)
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=1e-4)
    gradients = (torch.autograd.grad(grid.sin().sum(), values) for grid in (ours, theirs))
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)


def test_a_field_sent_to_the_grid_and_back_returns_in_place_on_a_non_square_domain():
    points = scattered(1.0, 1, (20, 46))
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


@pytest.mark.skipif(
    not (torch.cuda.is_available() and backends.has_torchsparse()),
    reason="needs CUDA and the torchsparse fork",
)
def test_torchsparse_equals_the_built_in_convolution():
    points = scattered(0.3)
    values, weight = torch.randn(*points.index.shape, 32), torch.randn(32, 7, 7) / 7
    on_gpu = Points(points.index.cuda(), points.present.cuda(), points.shape)
    torch.testing.assert_close(
        with_gradients(backends.torchsparse_conv, values.cuda(), weight.cuda(), on_gpu),
        with_gradients(sparse_conv, values, weight, points),
        atol=1e-3,
        rtol=1e-3,
    )


@pytest.mark.skipif(not backends.has_pytorch3d(), reason="needs pytorch3d")
def test_pytorch3d_equals_the_built_in_search():
    position, nodes = torch.rand(2, 30, 2), torch.rand(11, 2)
    present = torch.arange(30) < torch.tensor([[30], [2]])
    device = "cuda" if torch.cuda.is_available() else "cpu"
    theirs = backends.pytorch3d_nearest(position.to(device), present.to(device), nodes.to(device), 3)
    torch.testing.assert_close(theirs, nearest_points(position, present, nodes, 3), check_device=False)
