import pandas as pd
import pytest

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers.gauges import open_table
from tests.readers.gauges.records import notes, series, starts


def table(*stamps, header="time"):
    return f"{header};A\n" + "".join(f"{stamp};{mm}\n" for mm, stamp in enumerate(stamps, 1))


@pytest.mark.parametrize(
    "date",
    [
        *("2020-03-14", "20200314", "2020/3/14", "14.03.2020", "3/14/2020", "3/14/20", "14-Mar-20", "43904"),
        *("March 14, 2020", "Sat, 14 Mar 2020", "14 mars 2020", "2020年3月14日", "2020-03-14T00:00:00Z"),
    ],
)
def test_dates_are_read_in_any_spelling(read, date):
    assert starts(read(table(date))) == ["2020-03-14T00:00"]


def test_ambiguous_dates_name_the_setting_that_settles_them(read):
    content = table("01/02/2020", "02/02/2020")
    with pytest.raises(InputError, match=r"'01/02/2020'.*`date_order` to dmy or mdy"):
        read(content)
    assert starts(read(content, date_order="dmy")) == ["2020-02-01T00:00", "2020-02-02T00:00"]
    assert starts(read(content, date_order="mdy", interval="1d")) == ["2020-01-02T00:00", "2020-02-02T00:00"]


def test_a_date_far_down_another_file_settles_the_order(write):
    hours = pd.date_range("2020-03-01", periods=600, freq="30min").strftime("%d/%m/%Y %H:%M")
    files = [write(table("01/02/2020 00:00"), "a.csv"), write(table(*hours), "b.csv")]
    assert starts(open_table(Source(path=files, stamp="start"), files))[0] == "2020-02-01T00:00"


def test_hours_are_refused_until_the_stamp_is_known(read):
    content = table("2020-01-01 01:00", "2020-01-01 02:00")
    with pytest.raises(InputError, match="`stamp`"):
        read(content)
    for stamp, start in (("start", "01:00"), ("middle", "00:30"), ("end", "00:00")):
        assert starts(read(content, stamp=stamp))[0] == f"2020-01-01T{start}"


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        (table("2020-01-01;23", "2020-01-01;24", header="date;hour"), {}),
        (table("2020-01-01;2300", "2020-01-02;0", header="date;time"), {"stamp": "end"}),
        (table("1/1/2020 11:00 PM", "1/2/2020 12:00 AM"), {"stamp": "end", "date_order": "mdy"}),
        (table("2020-01-01 23:00", "2020-01-02 00:00", header="period_end"), {}),
        (table("2020-01-01 22:00", "2020-01-01 22:59:59", header="Start"), {}),
        (table("2020-01-02T06:00+08:00", "2020-01-02T07:00+08:00"), {"stamp": "start"}),
        (table("2020-01-01 17:00", "2020-01-01 18:00", header="Date Time, GMT-05:00"), {"stamp": "start"}),
        (table("2020-01-02 04:30", "2020-01-02 05:30"), {"stamp": "end", "timezone": "Asia/Kolkata"}),
        ("Time zone: UTC+1\n" + table("2020010123", "2020010200"), {"stamp": "start"}),
    ],
)
def test_times_of_day_end_up_in_utc(read, content, settings):
    assert starts(read(content, **settings)) == ["2020-01-01T22:00", "2020-01-01T23:00"]


def test_parquet_keeps_its_time_zone(read):
    times = pd.date_range("2020-03-28", periods=3, tz="Europe/Berlin")
    record = read(pd.DataFrame({"time": times, "A": 1.0}).to_parquet())
    assert starts(record) == ["2020-03-27T23:00", "2020-03-28T23:00", "2020-03-29T22:00"]
    assert (record.ends[:-1] == record.starts[1:]).all()


@pytest.mark.parametrize(("stamp", "start"), [(None, "2020-01-10T01:00"), ("end", "2020-01-09T01:00")])
def test_a_rain_day_may_start_at_nine(read, stamp, start):
    assert starts(read(table("2020-01-10"), day_starts="09:00", timezone="UTC+8", stamp=stamp)) == [start]


@pytest.mark.parametrize("order", [1, -1])
def test_the_hour_that_comes_twice_is_kept_twice(read, order):
    rows = [f"2020-10-25 0{hour}:00,{mm}\n" for mm, hour in enumerate([1, 2, 2, 3])]
    record = read("time,A\n" + "".join(rows[::order]), stamp="start", timezone="Europe/Berlin")
    assert series(record)["A"] == [0, 1, 2, 3]
    assert starts(record) == ["2020-10-24T23:00", "2020-10-25T00:00", "2020-10-25T01:00", "2020-10-25T02:00"]


def test_months_have_their_own_lengths(read):
    record = read("year,month,A\n2020,1,1\n2020,2,1\n", units="mm/day")
    assert series(record)["A"] == [31, 29]


def test_duplicates_count_once_and_are_dropped_where_they_differ(read):
    record = read("date,A,B\n2020-01-01,1,2\n2020-01-02,3,4\n2020-01-01,1,5\n")
    assert series(record) == {"A": [1, 3], "B": [None, 4]}
    assert "2 readings are duplicated" in notes(record)


def test_a_stray_time_is_dropped_and_reported(read):
    stamps = [f"2020-01-01 0{hour}:00" for hour in range(6)]
    record = read(table(*stamps, "2020-01-01 02:17"), stamp="end")
    assert series(record)["A"] == [1, 2, 3, 4, 5, 6]
    assert "overlap" in notes(record)


HOURLY = pd.date_range("2020-01-01", periods=300, freq="h")
MIXED = pd.DataFrame({"time": HOURLY, "A": 1, "B": pd.Series(24, range(0, 300, 24)).reindex(range(300))})


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        (table("2020-01-01 01:00", header="Time (LST)"), {"stamp": "end"}, "`timezone`"),
        (table("2020-01-01 09:00", "2020-01-02 09:00"), {}, "`stamp`"),
        (table("2020-01-01 23:59:59", "2020-01-02 23:59:59"), {}, "`stamp`"),
        (table("2020-01-01", "2020-01-08"), {}, "`interval`"),
        (table(*HOURLY), {"stamp": "end", "interval": "1d"}, "not 1d apart"),
        (table("2020-01-01 01:00Z", "2020-01-01 02:00"), {"stamp": "end"}, "only some times"),
        (
            table("2020-03-29 01:00", "2020-03-29 02:00"),
            {"stamp": "end", "timezone": "Europe/Paris"},
            "skipped",
        ),
        (table(*HOURLY.date), {}, "several readings that differ"),
        (MIXED.to_csv(index=False), {"stamp": "end"}, "B reports every 1d"),
    ],
)
def test_times_that_could_be_misread_are_refused(read, content, settings, message):
    with pytest.raises(InputError, match=message):
        read(content, **settings)


def test_a_daily_file_is_not_joined_to_an_hourly_one(write):
    files = [write(table(*HOURLY), "a.csv"), write(table(*pd.date_range("2019", periods=30)), "b.csv")]
    with pytest.raises(InputError, match=r"b\.csv has times 1d apart"):
        open_table(Source(path=files, stamp="end"), files)


@pytest.mark.parametrize("key", ["timezone", "day_starts", "encoding", "interval"])
def test_a_misspelled_setting_is_refused_before_any_file_is_read(key):
    with pytest.raises(ValueError, match="write it like"):
        Source(path="gauges.csv", **{key: "../nine"})


def test_columns_of_starts_and_ends_give_the_interval(read):
    rows = [f"A,2020-01-01 0{hour}:00,2020-01-01 0{hour + 1}:00,2\n" for hour in (1, 4)]
    record = read("station,start,end,rain\n" + "".join(rows))
    assert [str(end)[11:16] for end in record.ends] == ["02:00", "05:00"]
