import pytest
import torch

from primer_ray.diffusion.network import backends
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


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize(("cover", "channels"), [(0.05, 3), (0.5, 3), (1.0, 40)], ids=["pairs", "dense", "in groups"])
def test_single_precision_values_under_autocast_get_their_gradients(dtype, cover, channels):
    """On CUDA, autocast returns single precision from the layer norm that comes before every convolution."""
    points = scattered(cover, shape=(8, 9))
    values, weight = torch.randn(*points.index.shape, channels), torch.randn(channels, 7, 7) / 49

    def mixed(*arguments):
        with torch.autocast("cpu", dtype):
            return sparse_conv(*arguments).float()

    torch.testing.assert_close(
        with_gradients(mixed, values, weight, points),
        with_gradients(convolved_by_hand, values, weight, points),
        atol=0.1,
        rtol=0.02,
    )


def test_density_counts_the_points_under_the_kernel():
    points = scattered(0.3)
    counted = convolved_by_hand(torch.ones(*points.index.shape, 1), torch.ones(1, 7, 7), points)[..., 0]
    assert torch.equal(points.neighbours[points.present], counted[points.present])


@pytest.mark.skipif(not backends.has_torchsparse(), reason="needs CUDA and torchsparse 2.1")
def test_torchsparse_finds_the_same_pairs():
    points = scattered(0.1)
    on_gpu = Points(points.index.cuda(), points.present.cuda(), points.shape)
    torch.testing.assert_close(on_gpu.pairs, points.pairs, check_device=False)
