"""Running totals, rows at uneven times and logs of tips. The readings are made up."""

import numpy as np
import pandas as pd
import pytest

from primer_ray.errors import InputError
from primer_ray.readers.gauges import spool
from tests.readers.gauges.records import notes, series, starts

QUARTERS = pd.date_range("2020-06-01 00:15", periods=96, freq="15min")
HOURS = pd.date_range("2020-06-01 01:00", periods=144, freq="h")


def table(times, mm):
    return pd.DataFrame({"time": times, "A": mm}).sort_values("time").to_csv(index=False)


def with_extra_rows(mm):
    """A millimetre in each quarter of an hour, and four more rows in the first half hour."""
    return table([*QUARTERS, *QUARTERS[0] + pd.to_timedelta([-10, -5, 5, 10], "min")], [1] * 96 + [mm] * 4)


def test_rows_out_of_step_are_summed_or_dropped_as_the_user_says(read):
    with pytest.raises(InputError, match=r"lose 20\.0% of its rain.*`interval` to 15min.*`max_loss`"):
        read(with_extra_rows(6), stamp="end")
    assert series(read(with_extra_rows(6), stamp="end", interval="15min"))["A"] == [13, 13] + [1] * 94
    assert series(read(with_extra_rows(6), stamp="end", interval="1d"))["A"] == [120]
    assert series(read(with_extra_rows(6), stamp="start", interval="1h"))["A"][:2] == [27, 4]
    assert [loss.mm for loss in read(with_extra_rows(6), stamp="end", max_loss=0.25).losses] == [24]


def test_under_one_percent_is_dropped_with_a_note(read):
    assert "4, with 0.8 mm in all" in notes(read(with_extra_rows(0.2), stamp="end"))


def test_rows_that_quicken_in_rain_need_an_interval(read):
    shower = pd.date_range("2020-06-01 01:10", "2020-06-02 06:00", freq="10min")
    content = table([*shower, *HOURS[30:]], [0.5] * len(shower) + [0] * 114)
    with pytest.raises(InputError, match=r"further apart when it is dry.*`interval`"):
        read(content, stamp="end")
    assert series(read(content, stamp="end", interval="1h"))["A"] == [3] * 29 + [0] * 114


def test_a_network_that_is_dry_only_at_first_is_even(read):
    network = pd.DataFrame([[mm] * 12 for mm in (0, 1, 2)], pd.Index(HOURS[:3], name="time")).add_prefix("S")
    assert series(read(network.to_csv(), stamp="end"))["S0"] == [0, 1, 2]


def test_a_counter_that_quickens_in_rain_needs_an_interval(read):
    shower = pd.date_range("2020-06-01 01:10", "2020-06-02 06:00", freq="10min")
    content = table([*shower, *HOURS[30:]], [*range(len(shower)), *[len(shower) - 1] * 114])
    with pytest.raises(InputError, match=r"uneven times.*`interval`"):
        read(content, accumulation="start")
    assert series(read(content, accumulation="start", interval="1h"))["A"] == [None] + [6] * 28 + [0] * 114


def test_a_log_of_tips_is_dry_between_its_rows(read):
    content = table(HOURS[0] + pd.to_timedelta([0, 1, 2, 3, 7, 8, 20, 21, 22, 50, 51, 130], "min"), 0.2)
    with pytest.raises(InputError, match="`absent` to dry"):
        read(content, stamp="end")
    assert len(read(content, stamp="end", absent="missing").starts) == 12
    assert len(read(content, stamp="end", absent="dry").starts) == 131
    assert series(read(content, stamp="end", absent="dry", interval="1h"))["A"] == [0.2, 2, 0, 0.2]


def test_tips_within_one_minute_all_count(read):
    times = ["2020-06-01 00:59:50", "2020-06-01 01:00:05", "2020-06-01 01:00:09", "2020-06-01 01:00:09"]
    assert series(read(table(times, 1), stamp="end", absent="dry", interval="1h"))["A"] == [1, 3]


def test_in_a_log_a_blank_is_dry_and_a_code_is_not(read):
    content = "date,A,B\n2020-01-01,1,\n2020-01-03,,2\n2020-01-05,-99,\n2020-01-07,3,\n"
    assert series(read(content, absent="dry")) == {"A": [1, 0, 0, 0, None, 0, 3], "B": [None, None, 2] + [None] * 4}


def test_a_counter_of_tips_becomes_millimetres(read):
    content = table(["2020-06-01 00:10", "2020-06-01 00:31", "2020-06-01 00:44", "2020-06-01 02:07"], [7, 8, 9, 10])
    record = read(content, accumulation="start", absent="dry", interval="1h", units="0.2mm")
    assert series(record)["A"] == [None, 0, 0.2]


def test_the_rain_in_a_counters_gap_is_accounted_for(read):
    record = read(table(HOURS[[0, 1, 2, 6, 7]], [10, 11, 13, 20, 20]), accumulation="start")
    assert series(record)["A"] == [None, 1, 2, None, 0]
    assert [(loss.readings, loss.mm) for loss in record.losses] == [(1, 7)]


def test_totals_reset_at_the_start_of_the_local_rain_day(read, monkeypatch):
    monkeypatch.setattr(spool, "_RUN_READINGS", 50)
    rain = np.random.default_rng(0).integers(1, 5, len(HOURS))
    totals = pd.Series(rain).groupby((HOURS - pd.Timedelta(hours=10)).date).cumsum()
    with pytest.raises(InputError, match=r"fall 6 times.*`day_starts`"):
        read(table(HOURS, totals), accumulation="daily", timezone="UTC+10")
    record = read(table(HOURS, totals), accumulation="daily", timezone="UTC+10", day_starts="09:00")
    assert series(record)["A"][1:] == list(rain[1:])
    assert starts(record)[1] == "2020-05-31T15:00"


def test_rates_at_uneven_times_are_not_summed(read):
    with pytest.raises(InputError, match="cannot be summed"):
        read(with_extra_rows(6), stamp="end", interval="1h", units="mm/h")
