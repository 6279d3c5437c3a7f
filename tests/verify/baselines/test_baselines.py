"""Each baseline, with its real settings, has the skill that its evidence allows."""

import numpy as np
import pytest

from primer_ray.data.static import StaticField
from primer_ray.verify.scores import fair_crps
from tests.verify.made import DOMAIN, TEST, TIMES, World, drawn


@pytest.fixture(scope="module")
def without_gauges(output):
    return drawn(output, gauges=None)


def scored(members, observed):
    return {kind: fair_crps(values, observed).mean() for kind, values in members.items()}


def test_more_evidence_gives_a_better_score(world, members, without_gauges):
    observed = world.at(world.truth[TEST], "test")
    given, without = scored(members, observed), scored(without_gauges, observed)
    corrections = [without[kind] for kind in ("dressed", "forest", "boosting")]
    assert max(given["kriging"], given["forest"], given["boosting"]) < 0.7 * min(corrections)
    assert max(corrections) < 0.8 * without["climatology"]


@pytest.mark.parametrize("kind", ["forest", "boosting"])
def test_the_trees_come_near_the_true_distribution(world, without_gauges, kind):
    observed = world.at(world.truth[TEST], "test")
    ideal = fair_crps(world.at(world.ideal(50), "test").mT, observed).mean()
    assert fair_crps(without_gauges[kind], observed).mean() < 1.15 * ideal


def test_a_second_product_is_used_and_the_first_stands_in_where_it_is_missing(world, without_gauges, tmp_path):
    gaps = np.arange(len(TIMES)) % 4 == 0
    world.prepare(tmp_path, radar=np.where(gaps[:, None, None], np.nan, world.truth))
    both, observed = (
        drawn(tmp_path, gauges=None, backgrounds=("satellite", "radar")),
        world.at(world.truth[TEST], "test"),
    )
    for steps, most in ((~gaps[TEST], 0.6), (gaps[TEST], 1.3)):
        two, one = (
            scored({kind: values[steps] for kind, values in members.items()}, observed[steps])
            for members in (both, without_gauges)
        )
        assert max(two[kind] / one[kind] for kind in ("forest", "boosting")) < most
    satellite = world.at(world.satellite[TEST], "test")
    assert both["raw"][..., 0] == pytest.approx(np.where(gaps[TEST, None], satellite, (satellite + observed) / 2))


def test_terrain_and_stations_own_heights_are_used(tmp_path):
    world = World.make()
    heights = np.random.default_rng(0).uniform(0, 2000, len(world.stations))
    readings = world.at(world.truth) * (0.3 + heights / 1000) ** 2
    world.stations["elevation"] = heights
    terrain = StaticField(DOMAIN.lat, DOMAIN.lon, np.tile(np.linspace(0, 2000, DOMAIN.columns), (DOMAIN.rows, 1)), True)
    found = []
    for folder, sources in (("flat", {}), ("hilly", {"terrain": terrain})):
        world.prepare(tmp_path / folder, gauges=readings, **sources)
        members = drawn(tmp_path / folder, only=["kriging"])
        members["forest"] = drawn(tmp_path / folder, gauges=None, only=["forest"])["forest"]
        found.append(scored(members, readings[TEST][:, world.stations.role == "test"]))
    assert max(found[1][kind] / found[0][kind] for kind in found[0]) < 0.9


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
