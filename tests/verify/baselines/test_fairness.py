"""Baselines see nothing that the ensembles do not, and their members are honest draws."""

from itertools import product

import numpy as np
import pytest

from primer_ray.data.prepared import Prepared
from primer_ray.verify.baselines import KINDS_WITH_NEXT_STEP, Baselines
from primer_ray.verify.gauges import prepared_gauges
from primer_ray.verify.scores import rank_counts
from tests.verify.made import TEST, World, drawn

pytestmark = pytest.mark.usefixtures("few_trees")


@pytest.mark.parametrize("kind", ["climatology", "kriging", "forest", "boosting"])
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


@pytest.mark.parametrize("stations", [3, 10])
def test_few_gauges_with_many_gaps_still_give_rain_everywhere(stations, tmp_path):
    world = World.make(stations)
    readings = world.at(world.truth)
    world.prepare(tmp_path, gauges=np.where(np.random.default_rng(0).random(readings.shape) < 0.5, np.nan, readings))
    members = drawn(tmp_path)
    assert list(members) == ["raw", "climatology", "quantile_mapping", "kriging", "forest", "boosting"]
    assert all((values >= 0).all() for values in members.values())


def test_a_past_with_no_rain_gives_dry_members(world, tmp_path):
    world.prepare(tmp_path, gauges=0 * world.at(world.truth), satellite=0 * world.satellite)
    assert max(values.mean() for values in drawn(tmp_path).values()) < 0.01


def test_in_real_time_no_baseline_sees_the_next_step(world, output, tmp_path):
    satellite = world.satellite
    satellite[151] += 50
    world.prepare(tmp_path, satellite=satellite)
    found = {}
    for folder in (output, tmp_path):
        prepared = Prepared(str(folder))
        baselines, sites = Baselines(prepared, ("satellite",), None), prepared_gauges(prepared, ["test"]).sites
        case = baselines.background.cases("test")[10:11]
        for kind, real_time in product(baselines.kinds, (False, True)):
            found.setdefault((kind, real_time), []).append(baselines.draw(kind, case, sites, real_time))
    changed = {key for key, pair in found.items() if not np.array_equal(*pair)}
    assert ("forest", False) in changed
    assert changed <= {(kind, False) for kind in KINDS_WITH_NEXT_STEP}
