import numpy as np
import pytest
from scipy.spatial.distance import cdist

from primer_ray.verify.baselines.kriging import Kriging
from primer_ray.verify.baselines.predictors import SCALES, Predictors


@pytest.mark.parametrize("terrain", [0, 1], ids=["background", "background and terrain"])
def test_kriging_solves_the_textbook_system_with_external_drift(random, terrain):
    rise = random.normal(size=(7, terrain))
    offsets, drift, roots = random.normal(0, 20, (7, 3)), random.uniform(1, 4, 7), random.uniform(2, 5, 7)
    readings = np.r_[roots[:6] ** 2, np.nan]
    given = Predictors(
        **dict.fromkeys(("raw", "missing", "slope", "beside", "setting", "spread", "wet_share"), np.zeros(1)),
        smooth=np.full((1, len(SCALES), 1), 2.5**2),
        readings=readings[None],
        drift=drift[None, :, None] ** 2,
        offsets=offsets[None],
        rise=rise[None],
    )
    trend = np.c_[np.ones(6), drift[:6], rise[:6]]
    system = np.block(
        [
            [np.exp(-cdist(offsets[:6], offsets[:6]) / 30) + 0.05 * np.eye(6), trend],
            [trend.T, np.zeros((2 + terrain, 2 + terrain))],
        ]
    )
    weights = np.linalg.solve(system, np.r_[np.exp(-np.linalg.norm(offsets[:6], axis=1) / 30), 1, 2.5, [0] * terrain])[
        :6
    ]

    found = Kriging(
        np.ones(1), length=30, nugget=0.05, slope_variance=1e4, terrain_slope=0.1, terrain_variance=1e4
    ).estimate(given)

    assert found == pytest.approx((weights @ roots[:6]) ** 2, rel=1e-3)
