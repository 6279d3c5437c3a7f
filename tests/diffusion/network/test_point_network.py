import pytest
import torch

from primer_ray.diffusion.network.point_network import PointNetwork, View
from primer_ray.model.presets import PRESETS


def count(*modules):
    return sum(parameter.numel() for module in modules for parameter in module.parameters())


def test_the_paper_preset_has_the_size_of_the_paper():
    with torch.device("meta"):
        network = PointNetwork(PRESETS["paper"], 4, (250, 250))
    assert count(network.blocks_in) == 7_499_520
    assert count(network.blocks_out, network.joins) == 8_238_720
    assert count(network.unet) == pytest.approx(414_320_304, rel=0.015)
    assert count(network) == pytest.approx(430_058_544, rel=0.01)


@pytest.mark.parametrize("name", ["tiny", "small", "base"])
def test_a_sample_is_answered_alike_alone_and_padded_in_a_batch(name):
    torch.manual_seed(0)
    network = PointNetwork(PRESETS[name], 3, (13, 21)).eval()
    for parameter in network.parameters():
        parameter.data += 0.02 * torch.randn_like(parameter)
    mask = torch.rand(2, 13, 21) < torch.tensor([0.1, 0.9])[:, None, None]
    channels, steps, sources = torch.randn(2, 13, 21, 4), torch.tensor([40, 700]), torch.tensor([0, 1])

    def answer(samples):
        view = View.of(mask[:samples], torch.zeros(samples, 2))
        found = network(view.points.take(channels[:samples]), view, steps[:samples], sources[:samples])
        return found[0, view.points.present[0]]

    assert answer(1).std() > 1e-3
    torch.testing.assert_close(answer(1), answer(2), atol=1e-4, rtol=1e-4)
