import numpy as np
import pytest
from scipy.spatial.distance import cdist

from primer_ray.data.prepared import Prepared
from primer_ray.verify.baselines import Baselines
from primer_ray.verify.baselines.kriging import Kriging
from primer_ray.verify.baselines.predictors import SCALES, Predictors
from primer_ray.verify.gauges import prepared_gauges
from primer_ray.verify.scores import fair_crps, rank_counts
from tests.verify.made import TEST, World


@pytest.fixture(scope="module")
def world():
    return World.make()


def drawn(output, gauges="gauges", role="test", seed=0, only=None):
    prepared = Prepared(str(output))
    baselines, sites = Baselines(prepared, ("satellite",), gauges, seed), prepared_gauges(prepared, [role]).sites
    return {kind: baselines.draw(kind, baselines.background.cases("test"), sites) for kind in only or baselines.kinds}


@pytest.fixture(scope="module")
def output(world, tmp_path_factory):
    folder = tmp_path_factory.mktemp("rivals")
    world.prepare(folder)
    return folder


@pytest.fixture(scope="module")
def members(output):
    return drawn(output)


def test_kriging_solves_the_textbook_system_with_external_drift():
    random = np.random.default_rng(0)
    offsets, drift, roots = random.normal(0, 20, (7, 3)), random.uniform(1, 4, 7), random.uniform(2, 5, 7)
    readings = np.r_[roots[:6] ** 2, np.nan]
    given = Predictors(
        **dict.fromkeys(("raw", "missing", "slope", "beside", "setting"), np.zeros(1)),
        smooth=np.full((1, len(SCALES), 1), 2.5**2),
        readings=readings[None],
        drift=drift[None, :, None] ** 2,
        offsets=offsets[None],
        rise=np.zeros((1, 7, 0)),
    )
    trend = np.c_[np.ones(6), drift[:6]]
    system = np.block(
        [
            [np.exp(-cdist(offsets[:6], offsets[:6]) / 30) + 0.05 * np.eye(6), trend],
            [trend.T, np.zeros((2, 2))],
        ]
    )
    weights = np.linalg.solve(system, np.r_[np.exp(-np.linalg.norm(offsets[:6], axis=1) / 30), 1, 2.5])[:6]

    found = Kriging(np.ones(1), length=30, nugget=0.05, slope_variance=1e6).estimate(given)

    assert found == pytest.approx((weights @ roots[:6]) ** 2, rel=1e-3)


def test_more_evidence_gives_a_better_score(world, output, members):
    observed = world.at(world.truth[TEST], "test")
    with_gauges, without = (
        {kind: fair_crps(values, observed).mean() for kind, values in one.items()}
        for one in (members, drawn(output, gauges=None))
    )
    assert max(with_gauges["kriging"], with_gauges["forest"]) < 0.7 * min(without["dressed"], without["forest"])
    assert max(without["dressed"], without["forest"]) < 0.8 * without["climatology"]


def test_the_forest_comes_near_the_true_distribution(world, output):
    observed = world.at(world.truth[TEST], "test")
    ideal = fair_crps(world.at(world.ideal(50), "test").mT, observed).mean()
    assert fair_crps(drawn(output, gauges=None)["forest"], observed).mean() < 1.15 * ideal


@pytest.mark.parametrize("kind", ["climatology", "kriging", "forest"])
def test_members_are_independent_draws_and_not_spaced_quantiles(output, members, kind):
    # Only then is a member of another seed as likely to take one rank among them as any other.
    ranks = rank_counts(members[kind][..., :9], drawn(output, seed=1, only=[kind])[kind][..., 0])
    assert ranks == pytest.approx(np.full(10, 60), rel=0.35)


def test_members_do_not_depend_on_the_other_cases(output, members):
    prepared = Prepared(str(output))
    baselines, sites = Baselines(prepared, ("satellite",), "gauges"), prepared_gauges(prepared, ["test"]).sites
    for kind, whole in members.items():
        np.testing.assert_allclose(
            baselines.draw(kind, baselines.background.cases("test")[17:20], sites), whole[17:20], 1e-5
        )


def test_no_baseline_sees_a_test_station_or_learns_from_the_test_period(world, members, tmp_path):
    readings = world.at(world.truth).copy()
    readings[:, world.stations.role == "test"] += 50
    readings[TEST, world.stations.role == "train"] += 50
    readings[-1] += 50
    world.prepare(tmp_path, gauges=readings)
    for kind, values in drawn(tmp_path).items():
        np.testing.assert_array_equal(values[:-1], members[kind][:-1])


def test_an_assimilated_station_does_not_see_its_own_reading(world, output, tmp_path):
    readings = world.at(world.truth).copy()
    readings[TEST, 1] += 50
    world.prepare(tmp_path, gauges=readings)
    before, after = (drawn(folder, role="assimilate", only=["kriging"])["kriging"] for folder in (output, tmp_path))
    np.testing.assert_array_equal(after[:, 0], before[:, 0])
    assert after[:, 1:].mean() > before[:, 1:].mean()


def test_quantile_mapping_undoes_a_monotone_distortion(world, tmp_path):
    world.prepare(tmp_path, satellite=0.3 * world.truth**1.2)
    observed = world.at(world.truth[TEST], "test")
    assert (
        np.abs(drawn(tmp_path, only=["quantile_mapping"])["quantile_mapping"][..., 0] - observed).mean()
        < 0.03 * observed.mean()
    )


def test_climatology_draws_from_the_nearest_stations(world, tmp_path):
    amounts = np.where(world.stations.column < 7, 1.0, 9.0)
    world.prepare(tmp_path, gauges=np.tile(amounts, (len(world.truth), 1)))
    columns = world.stations.column[world.stations.role == "test"].to_numpy()
    climatology = drawn(tmp_path, only=["climatology"])["climatology"]
    assert np.unique(climatology[:, columns < 4]).tolist() == [1]
    assert np.unique(climatology[:, columns > 9]).tolist() == [9]


@pytest.mark.parametrize("stations", [3, 10])
def test_few_gauges_with_many_gaps_still_give_rain_everywhere(stations, tmp_path):
    world = World.make(stations)
    readings = world.at(world.truth)
    world.prepare(tmp_path, gauges=np.where(np.random.default_rng(0).random(readings.shape) < 0.5, np.nan, readings))
    members = drawn(tmp_path)
    assert list(members) == ["raw", "climatology", "quantile_mapping", "kriging", "forest", "boosting"]
    assert all((values >= 0).all() for values in members.values())
