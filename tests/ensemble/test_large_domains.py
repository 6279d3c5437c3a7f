import dataclasses

import numpy as np
import pytest
import torch

from primer_ray.data.domain import Domain
from primer_ray.diffusion.windows import Windows, spans
from primer_ray.ensemble.evidence import Evidence, Places
from primer_ray.ensemble.neighbourhoods import boxes, marginals_at
from primer_ray.model.checkpoint import Checkpoint
from primer_ray.model.metadata import Calibration
from primer_ray.model.networks import Networks
from primer_ray.model.presets import PRESETS
from primer_ray.store.paths import weights_url


@pytest.mark.parametrize("length", [1, 19, 64, 65, 121, 250, 1000])
def test_windows_cover_an_axis_and_none_is_too_long(length):
    covered = np.zeros(length)
    for window, taper in spans(length, 64):
        assert len(taper) <= 64
        covered[window] += taper
    assert covered.min() > 0


def test_blended_windows_leave_no_seam_where_they_disagree():
    def network(values, view, *_):  # each window adds an offset of its own
        return values[..., 0] + view.position[0, 0, 1] / 42

    field = torch.randn(2, 5, 90, 4)
    offset = (
        Windows(network, dataclasses.replace(PRESETS["tiny"], window=48), torch.ones(5, 90, dtype=torch.bool))(
            field, 1, 0
        )
        - field[..., 0]
    )
    assert offset[0, 0, -1] - offset[0, 0, 0] == pytest.approx(1, abs=1e-4)
    assert offset.diff().abs().max() < 0.35


def untrained(study, rows, columns):
    """The neural process alone, which starts as plain kriging."""
    changes = {"domain": Domain(0, 0, 0.1, rows, columns), "folds": 1, "with_gauges": Calibration()}
    metadata = Checkpoint.header(weights_url(study.output, 2)).metadata.model_copy(update=changes)
    torch.manual_seed(0)
    networks = Networks(metadata, np.ones((rows, columns), bool), np.ones((3, rows, columns))).eval()
    networks.marginals.fold(0).kriging = None
    return networks


@torch.no_grad()
def medians(networks, position, transformed, cells):
    readings = networks.sites.metadata.transform.rain_from_transformed(transformed)
    gauges, targets = (Places(one.astype(np.float32), np.full(len(one), np.nan)) for one in (position, cells + 0.5))
    evidence = Evidence(np.datetime64("2021-04-22"), gauges=gauges, readings=readings)
    return marginals_at(networks, evidence, targets).at(torch.tensor(0.0))


def test_thousands_of_gauges_are_followed_without_seams(study):
    cells = np.argwhere(np.ones((40, 60)))
    position = cells + 0.4  # even, so that any step is a seam
    assert len(list(boxes(np.zeros(2), np.array([40.0, 60.0]), position))) > 8
    median = medians(untrained(study, 40, 60), position, 1 + position[:, 1] / 60, cells).view(40, 60)
    inner = median[2:-2, 2:-2]  # on the domain's own edge, untrained kriging falls back towards its first guess
    np.testing.assert_allclose(inner, np.tile(1 + (np.arange(2, 58) + 0.5) / 60, (36, 1)), atol=0.06)
    assert inner.diff(dim=0).abs().max() < 0.03


def test_a_crowd_of_gauges_beside_a_box_does_not_displace_those_inside_it(study):
    position = np.vstack([np.random.default_rng(0).uniform([56, 20], [57, 21], (300, 2)), [[1.5, 78.5]]])
    assert medians(untrained(study, 80, 80), position, np.r_[np.zeros(300), 3.0], np.array([[1, 78]])) > 1
