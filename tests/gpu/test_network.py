import copy
import dataclasses

import pytest
import torch

from primer_ray.diffusion.network.point_network import PointNetwork, View
from primer_ray.diffusion.network.precision import mixed_precision
from primer_ray.diffusion.windows import Windows
from primer_ray.model.presets import PRESETS

WITH_ATTENTION = dataclasses.replace(PRESETS["tiny"], attention=1)
SHAPE = (9, 12)


@pytest.fixture
def network():
    torch.manual_seed(0)
    network = PointNetwork(WITH_ATTENTION, 3, SHAPE).eval()
    for parameter in network.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    return network


def gradient(network, mask, channels):
    view, step = View.of(mask, mask.new_zeros(2, 2).long()), torch.tensor([300], device=mask.device)
    with mixed_precision(mask.device, WITH_ATTENTION):
        answer = network(view.points.take(channels), view, step, torch.zeros_like(step))
    (answer * view.points.present).square().sum().backward()
    return torch.cat([parameter.grad.flatten() for parameter in network.parameters()]).cpu()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("cover", [0.1, 0.7], ids=["pair by pair", "dense"])
def test_the_gradient_in_mixed_precision_is_near_the_cpus_in_single(gpu, network, dtype, cover):
    mask, channels = torch.rand(2, *SHAPE) < cover, torch.randn(2, *SHAPE, 4)
    expected = gradient(copy.deepcopy(network), mask, channels)
    with gpu(dtype) as device:
        found = gradient(network.to(device), mask.to(device), channels.to(device))
    assert 0 < (found - expected).norm() < 10 * torch.finfo(dtype).eps * expected.norm()


@pytest.mark.parametrize("tree", [False, True], ids=["by rows", "by the tree"])
@torch.no_grad()
def test_sampling_gives_the_cpus_answer_with_tf32_off_and_leaves_that_setting_as_it_was(gpu, network, tree):
    mask, channels, seen = torch.rand(SHAPE) < 0.8, torch.randn(2, *SHAPE, 4), []
    expected = Windows(network, WITH_ATTENTION, mask, tree)(channels, 300, 0)
    network.register_forward_pre_hook(lambda *_: seen.append(torch.backends.cudnn.conv.fp32_precision))
    with gpu() as device:
        found = Windows(network.to(device), WITH_ATTENTION, mask.to(device), tree)(channels.to(device), 300, 0).cpu()
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)
    assert (seen, torch.backends.cudnn.conv.fp32_precision) == (["ieee"], "tf32")
