import datetime as dt
from types import SimpleNamespace

import numpy as np
import pytest

from primer_ray.config import Config
from primer_ray.data.domain import Domain
from primer_ray.errors import InputError
from primer_ray.prepare.layout import plan
from tests.files import HOUR, LAT, LON, hours

FIVE_YEARS = 1827


def record(steps, step=24, first=0, kind="grid", lat=LAT, lon=LON):
    starts = hours(steps, first, step)
    return SimpleNamespace(kind=kind, starts=starts, ends=starts + step * HOUR, lat=np.array(lat), lon=np.array(lon))


def layout(*records, **keys):
    named = dict(zip("abc", records, strict=False))
    return plan(
        Config.model_validate({"output": "o", "sources": {name: {"path": name} for name in "abc"}, **keys}), named
    )


def days(manifest):
    spans = manifest.periods.items()
    return {name: " ".join(f"{first:%y%m%d}-{last:%y%m%d}" for first, last in pairs) for name, pairs in spans}


@pytest.mark.parametrize(
    ("records", "stated", "expected"),
    [
        ([record(FIVE_YEARS)], {}, ["200101-221231", "230101-231231", "240101-241231"]),
        ([record(7305)], {}, ["200101-321231", "330101-351231", "360101-391231"]),
        ([record(168, step=1)], {}, ["200101-200105", "200106-200106", "200107-200107"]),
        ([record(3)], {}, ["200101-200101", "200102-200102", "200103-200103"]),
        (
            [record(FIVE_YEARS)],
            {"test": ["2021-01-01", "2021-12-31"]},
            ["200101-201231 220101-231231", "240101-241231", "210101-211231"],
        ),
        (
            [record(10)],
            {"train": ["2020-01-01", "2020-01-06"]},
            ["200101-200106", "200107-200108", "200109-200110"],
        ),
        (
            [record(10)],
            {"train": ["2020-01-01", "2020-01-08"], "test": ["2020-01-09", "2020-01-10"]},
            ["200101-200107", "200108-200108", "200109-200110"],
        ),
        (
            [record(30), record(10, first=240, kind="gauges", lon=LON[:3])],
            {},
            ["200101-200116", "200117-200118", "200119-200120"],
        ),
    ],
)
def test_periods_that_are_not_stated_are_cut_from_the_time_left(records, stated, expected):
    assert list(days(layout(*records, periods=stated)).values()) == expected


def test_the_axis_spans_periods_and_events_and_a_step_either_side():
    periods = {name: [f"2020-01-0{day}"] * 2 for name, day in {"train": 3, "validate": 4, "test": 5}.items()}
    manifest = layout(record(20), periods=periods, ensembles={"e": {"events": ["2020-01-09"]}})
    assert (manifest.start, manifest.steps) == (dt.datetime(2020, 1, 2), 9)


def test_the_domain_is_what_the_grids_share_on_the_cells_of_the_finest():
    fine = record(9, lat=np.arange(10.05, 12, 0.1), lon=np.arange(19.05, 20.5, 0.1))
    coarse = record(9, lat=[10.5, 11.5, 12.5], lon=[20.5, 21.5])
    assert layout(coarse, fine).domain == Domain(10, 20, 0.1, 20, 5)


def test_a_global_grid_is_cut_to_the_gauges_even_across_180():
    world = record(9, lat=np.arange(-89.5, 90), lon=np.arange(-179.5, 180))
    gauges = record(9, kind="gauges", lat=[-18.2, -16.4], lon=[177.3, -179.2])
    assert layout(world, gauges).domain == Domain(-23, 173, 1, 11, 12)


def test_gauges_alone_get_a_domain_that_holds_them():
    gauges = record(9, kind="gauges", lat=[50.0, 52.9], lon=[-1.0, 1.0])
    domain = layout(gauges).domain
    assert domain.resolution == 0.1
    assert domain.holds(gauges.lat, gauges.lon).all()


def test_the_interval_is_the_shortest_that_all_but_forecasts_add_up_to():
    assert layout(record(99, step=2), record(99, step=3), record(2, kind="forecast")).interval == "6h"


@pytest.mark.parametrize(
    ("records", "keys", "cause"),
    [
        ([record(9), record(9, first=2400, kind="gauges", lon=LON[:3])], {}, "overlap in time"),
        ([record(9), record(9, lat=LAT + 30)], {}, "does not overlap"),
        ([record(9), record(9, kind="gauges", lat=[20.1], lon=[10.1])], {}, "swapped"),
        ([record(9), record(9, kind="gauges", lat=[np.nan], lon=[np.nan])], {}, "`stations`"),
        ([record(9)], {"periods": {"test": ["2030-01-01", "2030-12-31"]}}, r"periods\.test .* holds no"),
        ([record(9)], {"interval": "1h"}, "`interval: 1d`"),
        ([record(9)], {"domain": {"lat": [0, 50], "lon": [0, 50], "resolution": 1e-9}}, "over the limit"),
        ([record(99, step=1)], {"periods": {"train": ["1000-01-01", "2020-01-02"]}}, "over the limit"),
        ([record(2)], {}, "none is left"),
        ([SimpleNamespace(**vars(record(9)) | {"ends": hours(9, 23, 24)})], {}, "bounds look wrong"),
        ([record(9, kind="forecast")], {}, "trains nothing"),
    ],
)
def test_what_cannot_be_laid_out_is_refused_with_the_cause(records, keys, cause):
    with pytest.raises(InputError, match=cause):
        layout(*records, **keys)
