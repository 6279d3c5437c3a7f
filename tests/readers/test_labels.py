"""What a column's name says, in Parquet as in any table. The readings are made up."""

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers import open_source
from tests.readers.gauges.records import series, starts

RAIN = [10, 0, 30, 0, 5]
DAYS, HOURS = (pd.date_range("2020", periods=5, freq=step) for step in "Dh")


@pytest.fixture
def read(tmp_path):
    def read(columns, name="a", units=None, **stated):
        table = pa.table(columns)
        if units:
            table = table.cast(pa.schema([field.with_metadata({"units": units[field.name]}) for field in table.schema]))
        pq.write_table(table, tmp_path / f"{name}.parquet")
        return open_source(Source(path=str(tmp_path / f"{name}.parquet"), **stated))

    return read


@pytest.mark.parametrize(
    ("name", "mm"),
    [("Lluvia (pulgadas)", 254), ('Rain (")', 254), ("RR (dixièmes de mm)", 1), ("Niederschlag [Zehntel mm]", 1)],
)
def test_units_are_read_in_other_languages(read, name, mm):
    assert series(read({"date": DAYS, name: RAIN}))["a"][0] == mm


def test_units_are_read_from_a_fields_metadata(read):
    assert series(read({"date": DAYS, "rain": RAIN}, units={"date": "", "rain": "cm"}))["a"][0] == 100


@pytest.mark.parametrize("name", ["PoP", "rain (%)", "Probabilidad de lluvia", "precip anomaly", "Q (l/s)", "P (kPa)"])
def test_what_is_no_amount_is_refused_alone_and_passed_over_beside_rain(read, name):
    with pytest.raises(InputError, match="no column is named as rain"):
        read({"date": DAYS, name: RAIN})
    assert series(read({"date": DAYS, name: [1] * 5, "rain": RAIN})) == {"a": RAIN}


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"date": HOURS, "rain24h": RAIN}, "over 24 hours"),
        ({"date": DAYS, "rain_7d": RAIN}, "over 168 hours"),
        ({"date": HOURS, "rr1h": RAIN, "RR24": RAIN}, "several columns"),
        ({"start": HOURS, "end": HOURS + pd.Timedelta(days=1), "rain": RAIN}, "they overlap"),
        ({"time (WIB)": HOURS, "rain": RAIN}, "`timezone`"),
        ({"time": HOURS.strftime("%Y-%m-%d %H:%M JST"), "rain": RAIN}, "`timezone`"),
        ({"time (days since 1970-01-01)": range(18262, 18267), "rain": RAIN}, "counts time from a date"),
        ({"date": ["2020-02-28", "2020-02-29", "2020-02-30"], "rain": RAIN[:3]}, "360 days"),
        ({"date": DAYS, "parameter": ["precipitation_probability"] * 5, "value": RAIN}, "no row of rain"),
        ({"date": DAYS, "rain": RAIN, "TX": [215, 198, 240, 222, 201]}, "beside 'TX'.*`units`"),
        ({"date": DAYS, "id": ["SF000068816"] * 5, "rain": RAIN}, "GHCN.*`units`"),
    ],
)
def test_what_could_be_misread_is_refused_by_its_cause(read, columns, message):
    with pytest.raises(InputError, match=message):
        read(columns, stamp="start")


def test_a_files_name_can_speak_against_mm(read):
    with pytest.raises(InputError, match="`units`"):
        read({"date": DAYS, "rain": RAIN}, "rain_inches")


def test_times_in_a_named_zone_are_read_once_it_is_stated(read):
    record = read({"time": HOURS.strftime("%Y-%m-%d %H:%M JST"), "rain": RAIN}, stamp="start", timezone="UTC+9")
    assert starts(record)[0] == "2019-12-31T15:00"


def test_a_row_that_ends_days_after_it_starts_is_dropped(read):
    edges = pd.date_range("2020", periods=40).delete([30, 31])
    record = read({"from": edges[:-1], "to": edges[1:], "rain": [0] * 29 + [70] + [0] * 7})
    assert (len(record.starts), [loss.mm for loss in record.losses]) == (36, [70])


def test_a_row_that_ends_at_minute_59_covers_an_hour(read):
    record = read({"start": HOURS, "end": HOURS + pd.Timedelta(minutes=59), "rain": RAIN})
    assert list(record.ends[:-1]) == list(record.starts[1:]) == list(HOURS[1:])
