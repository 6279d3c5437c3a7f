import numpy as np
import pytest
import torch

from primer_ray.conditional.quantile_function import LENGTHS
from primer_ray.ensemble.coupling import groups, reordered, split_loadings

NAN = float("nan")


@pytest.mark.parametrize(
    ("scenarios", "expected"),
    [
        ([5, 1, 9, 3], [0.5, -1, 2, 0]),
        ([0, 0, 0, 0], [2, -1, 0.5, 0]),  # all dry: the field as it was drawn
        ([0, 7, 0, 0], [0.5, 2, 0, -1]),  # the dry ones keep their order
        ([1, NAN, 2, 3], [0, -1, 0.5, 2]),
    ],
)
def test_members_take_the_drawn_values_in_their_scenarios_order(scenarios, expected):
    assert reordered(torch.tensor([2, -1, 0.5, 0]), torch.tensor(scenarios).float()).tolist() == expected


@pytest.mark.parametrize(("size", "scenarios"), [(1, 5), (4, 51), (11, 11), (50, 11), (52, 51), (7, 2)])
def test_groups_hold_every_member_once_and_no_scenario_twice(size, scenarios):
    found = groups(size, scenarios)
    assert [member for group in found for member in group] == list(range(size))
    assert all(len({member % scenarios for member in group}) == len(group) for group in found)
    assert np.ptp([len(group) for group in found]) <= 1


def test_texture_is_the_copula_s_part_below_the_forecast_s_cells_and_leaves_its_variance_whole():
    shares = torch.tensor([[0.05, 0.1, 0.25, 0.2, 0.2, 0.2], [0.6, 0.2, 0.2, 0, 0, 0]])
    large, texture = split_loadings(shares.sqrt(), coarseness=2 * LENGTHS[1])
    torch.testing.assert_close(large**2 + texture**2, shares)
    torch.testing.assert_close(texture[:, :3] ** 2, torch.tensor([[0.05, 0.1, 0], [0.1875, 0.0625, 0]]))
