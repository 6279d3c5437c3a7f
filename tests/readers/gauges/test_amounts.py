import pytest

from primer_ray.errors import InputError
from tests.readers.gauges.records import notes, series


def table(*cells, header="A"):
    return f"date;{header}\n" + "".join(f"2020-01-{day:02};{cell}\n" for day, cell in enumerate(cells, 1))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,5", ",5", "1.200,5", "1 200,5", "1,250"], [1.5, 0.5, 1200.5, 1200.5, 1.25]),
        (["1.5", "1,200.5", "1,200", "1.250", "1e1", "５"], [1.5, 1200.5, 1200, 1.25, 10, 5]),
        (["T", "tr", "<0.1", "2 mm"], [0, 0, 0, 2]),
        (["1.234", "2"], [1.234, 2]),
    ],
)
def test_numbers_are_read_as_they_were_meant(read, cells, expected):
    assert series(read(table(*cells)))["A"] == expected


def test_a_comma_that_may_mark_thousands_is_refused_until_stated(read):
    with pytest.raises(InputError, match=r"'1,234'.*`decimal`"):
        read(table("1,234", "2"))
    assert series(read(table("1,234"), decimal="comma"))["A"] == [1.234]
    assert series(read(table("1,234"), decimal="point"))["A"] == [1234]


@pytest.mark.parametrize("code", ["-99", "-9999.0", "-99,9", "999.9", "9999", "NaN", "n/a", "M", "#N/A", "---"])
def test_usual_codes_mean_no_reading_and_are_reported(read, code):
    record = read(f"date;A;B\n2020-01-01;{code};99.9\n")
    assert series(record) == {"A": [None], "B": [99.9]}
    assert "no reading" in notes(record)


def test_other_codes_can_be_stated(read):
    record = read(table("888,8", "Broken", "1"), missing=["888.8", "broken"])
    assert series(record)["A"] == [1]


def test_999_tenths_is_rain(read):
    assert series(read(table("999"), units="0.1mm"))["A"] == [99.9]


@pytest.mark.parametrize(
    ("content", "mm"),
    [
        (table("2", header="Rain (in)"), 50.8),
        (table("2", header="precip_inches"), 50.8),
        (table("2", header="RR [0.1 mm]"), 0.2),
        (table("2", header="rain in tenths of mm"), 0.2),
        (table("2", header="Rain in mm"), 2),
        (table("2", header="rain (mm/h)"), 48),
        (table("2", header="Gary IN"), 2),
        (table("2 in"), 50.8),
        ("Daily rainfall in inches\n" + table("2"), 50.8),
        ("RR : precipitation amount in 0.1 mm\nDATE : YYYYMMDD\n" + table("2", header="RR"), 0.2),
        ("date;A\n;inch\n2020-01-01;2\n", 50.8),
        ("station;date;rain;unit\nA;2020-01-01;2;cm\n", 20),
    ],
)
def test_units_are_read_wherever_the_table_gives_them(read, content, mm):
    assert list(series(read(content)).values()) == [[mm]]


@pytest.mark.parametrize("content", [table("2 mm", "1 in"), table("1;2", header="A (mm);B (in)")])
def test_mixed_units_are_refused(read, content):
    with pytest.raises(InputError, match="`units`"):
        read(content)


def test_running_totals_are_differenced(read):
    totals = "time,A\n2020-01-01 23:00,5\n2020-01-02 00:00,7\n2020-01-02 01:00,1\n2020-01-02 02:00,4\n"
    daily = read(totals, accumulation="daily")
    assert series(daily)["A"] == [None, 2, 1, 3]
    assert daily.read(3, 4).tolist() == [[3]]
    assert series(read(totals, accumulation="start"))["A"] == [None, 2, None, 3]
