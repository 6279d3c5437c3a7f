import numpy as np
import pandas as pd
import pytest

from primer_ray.cross_validation.roles import deal, roles_in
from primer_ray.errors import InputError


def network(source="gauges", north=0.0, **counts):
    roles = [role for role, count in counts.items() for _ in range(count)]
    names = [f"{source}{number}" for number in range(len(roles))]
    lat = north + 0.05 * np.arange(len(roles))
    return pd.DataFrame({"source": source, "station": names, "lat": lat, "lon": 10.0, "role": roles})


def counts(stations):
    return stations["role"].value_counts().to_dict()


def test_each_station_is_tested_in_exactly_one_fold_whatever_the_order_of_the_list():
    stations = network(train=17, assimilate=9, test=6)
    dealt = deal(stations, 5)
    tested = [roles_in(dealt, fold).query("role == 'test'")["station"] for fold in range(1, 6)]
    assert sorted(pd.concat(tested)) == sorted(stations["station"])
    assert sorted(map(len, tested)) == [6, 6, 6, 7, 7]
    assert deal(stations[::-1], 5).equals(dealt)


@pytest.mark.parametrize(
    ("listed", "folds", "expected"),
    [
        ({"train": 60, "assimilate": 20, "test": 20}, 5, {"train": 60, "assimilate": 20, "test": 20}),
        ({"assimilate": 80, "test": 20}, 5, {"assimilate": 80, "test": 20}),
        ({"assimilate": 80, "test": 20}, 10, {"assimilate": 80, "train": 10, "test": 10}),
        ({"assimilate": 100}, 5, {"assimilate": 80, "test": 20}),
        ({"train": 80, "test": 20}, 5, {"train": 80, "test": 20}),
        ({"test": 100}, 5, {"assimilate": 80, "test": 20}),
    ],
)
def test_a_fold_assimilates_as_many_stations_as_the_user_does_if_there_are_enough(listed, folds, expected):
    dealt = deal(network(**listed), folds)
    for fold in range(1, folds + 1):
        assert counts(roles_in(dealt, fold)) == expected
        assert "assimilate" not in roles_in(dealt, fold)["role"][dealt["role"] == "train"].to_numpy()


def test_one_gauge_in_two_sources_is_withheld_from_both_at_once():
    both = pd.concat([network("a", assimilate=12), network("b", north=0.0005, test=4, train=8)], ignore_index=True)
    folds = deal(both, 4).sort_index()["fold"].to_numpy()
    assert (folds[:12] == folds[12:]).all()
    assert np.bincount(folds).tolist() == [0, 6, 6, 6, 6]


def test_too_few_stations_are_refused_with_the_number_of_folds_that_would_do():
    with pytest.raises(InputError, match=r"3 place.*Use --folds 3 or fewer"):
        deal(network(assimilate=3), 5)
    with pytest.raises(InputError, match=r"sources\.lone: one fold would withhold all"):
        deal(pd.concat([network(assimilate=9), network("lone", north=5, assimilate=1)], ignore_index=True), 3)
