import gzip
import io
import zipfile

import fsspec
import pandas as pd
import pytest

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers.gauges import is_station_list, open_table, read_stations
from tests.readers.gauges.records import notes, series, starts

WIDE = "date,007,B\n2020-01-13,1.5,0\n2020-01-14,,2\n"
LONG = "station,date,rain\n007,2020-01-13,1.5\nB,2020-01-13,0\nB,2020-01-14,2\n"
READINGS = {"007": [1.5, None], "B": [0, 2]}
DAYS = ["2020-01-13T00:00", "2020-01-14T00:00"]


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def workbook(**sheets):
    content = io.BytesIO()
    with pd.ExcelWriter(content) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False)
    return content.getvalue()


FRAME = pd.read_csv(io.StringIO(WIDE), parse_dates=["date"])
FORMS = {
    "wide": WIDE,
    "long": LONG,
    "unnamed dates": WIDE.removeprefix("date"),
    "row numbers": ",date,007,B\n0,2020-01-13,1.5,0\n1,2020-01-14,,2\n",
    "ids of rows": "id,date,007,B\n1,2020-01-13,1.5,0\n2,2020-01-14,,2\n",
    "dates across": "station,lat,lon,2020-01-13,2020-01-14\n007,1,2,1.5,\nB,3,4,0,2\n",
    "date in parts": "Year,Month,Day,007,B\n2020,1,13,1.5,0\n2020,Jan,14,,2\n",
    "day of year": "year,doy,007,B\n2020,13,1.5,0\n2020,14,,2\n",
    "spaces": "date  007 B\n2020-01-13\t1.5   0\n2020-01-14 NA 2\n",
    "title, units and totals": "Rain\nDate,2021-05-09\n\n" + WIDE.replace("B\n", "B\n,mm,mm\n") + "Total,1.5,2\n",
    "footnote": WIDE + "Source: the water board\n",
    "joined files": "date,007,B\n2020-01-13,1.5,0\ndate,007,B\n2020-01-14,,2\n",
    "remarks": 'date,007,B,Remarks\n2020-01-13,1.5,0,"wind,\nhail"\n2020-01-14,,2,\n',
    "line break in the first row": 'station,name,date,rain\n007,"a\nb",2020-01-13,1.5\nB,c,2020-01-13,0\n'
    "B,c,2020-01-14,2\n",
    "elements": "site,date,variable,value\n007,2020-01-13,rain,1.5\n007,2020-01-14,tmax,30\n"
    "B,2020-01-13,rain,0\nB,2020-01-14,rain,2\n",
    "Chinese code page": LONG.replace("station,date,rain", "站号,日期,降水量").encode("gbk"),
    "UTF-16 without a mark": WIDE.encode("utf-16-le"),
    "gzip": gzip.compress(LONG.encode()),
    "zip": zipped({"readme.txt": "Rain.", "rain.csv": WIDE}),
    "workbook": workbook(notes=pd.DataFrame({"About": ["Rain"]}), rain=FRAME),
    "a sheet for each day": workbook(first=FRAME[:1], second=FRAME[1:]),
    "Parquet with an index": FRAME.set_index("date").rename_axis(None).to_parquet(),
    "long Parquet": pd.read_csv(io.StringIO(LONG), dtype={"station": "category"}).to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_readings(read, form):
    record = read(FORMS[form])
    assert (series(record), starts(record)) == (READINGS, DAYS)


def test_a_plain_table_says_what_was_assumed(read):
    assert all(setting in notes(read(WIDE)) for setting in ("`units`", "`timezone`", "`stamp"))


def test_a_row_may_be_a_month_of_days(read):
    header = "station,year,month," + ",".join(f"d{day}" for day in range(1, 32))
    record = read(f"{header}\nA,2021,2,{','.join(map(str, range(1, 29)))},0,-99,\nA,2021,3{',40' * 31}\n")
    assert series(record) == {"A": [*range(1, 29), *[40] * 31]}
    assert starts(record)[28] == "2021-03-01T00:00"


def test_coordinates_may_lie_under_the_header(read):
    record = read("station,A,B\nlat,23.5,24\nlon,120,121\nrole,test,\n2020-01-13,1,2\n2020-01-14,3,4\n")
    assert record.stations.iloc[:, :4].values.tolist() == [["A", 23.5, 120, "test"], ["B", 24, 121, "assimilate"]]


def test_other_weather_is_not_taken_for_stations(read):
    assert series(read("date,tmax,rain\n2020-01-13,30,2\n", "Hill.csv")) == {"Hill": [2]}


def test_a_listed_station_is_one_whatever_its_name(read):
    record = read("date,Hour,Long\n2020-01-13,1,2\n", stations="id,lat,lon\nHour,1,2\nLong,3,4\n")
    assert series(record) == {"Hour": [1], "Long": [2]}


def test_files_are_joined_by_the_station_in_their_names(write):
    files = [
        write(f"date,rain\n2020-01-{day},{mm}\n", f"rain_{station}_{day}.csv")
        for station, day, mm in (("A1", 13, 1), ("A1", 14, 2), ("A12", 14, 3))
    ]
    source = Source(path=files, stations=write("station,lat,lon\nA1,1,2\nA12,3,4\n", "list.csv"))
    assert series(open_table(source, files)) == {"A1": [1, 2], "A12": [None, 3]}


def test_ids_find_their_coordinates_after_a_spreadsheet_changed_them(read):
    record = read(WIDE, stations="Code;Latitude;Longitude\n7;18°30'S;50,25 W\nb;1;2\n")
    assert record.stations.iloc[:, :4].values.tolist() == [["7", -18.5, -50.25, ""], ["b", 1, 2, ""]]


def test_ids_that_differ_by_a_zero_stay_apart(read):
    record = read("date,07,7\n2020-01-13,1,2\n", stations="station,lat,lon\n7,1,1\n07,2,2\n")
    assert list(record.lat) == [2, 1]


def test_tables_may_be_urls():
    fsspec.filesystem("memory").pipe_file("/gauges/rain.csv", WIDE.encode())
    url = "memory://gauges/rain.csv"
    assert series(open_table(Source(path=url), [url])) == READINGS


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("station,lat,lon\nA,1,2\n", True),
        ("station,lat,lon,start date,mean rain\nA,1,2,1990-01-01,900\nB,3,4,1991-01-01,800\n", True),
        ("station,lat,lon,date,rain\nA,1,2,2020-01-01,0\nB,3,4,2020-01-01,1\n", False),
        (FORMS["dates across"], False),
        (WIDE, False),
        (b"\x89HDF\r\n", False),
    ],
)
def test_a_list_of_stations_is_told_from_readings(write, content, expected):
    assert is_station_list(write(content)) is expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("station,lat,lon,role\nA,1,2,tset\n", "line 2, column 'role'.*not a role"),
        ("station,lat,lon\nA,1,2\nA,3,4\n", "line 3.*listed again"),
        ("station,x,y\nA,1,2\n", "station, lat and lon"),
    ],
)
def test_a_faulty_list_of_stations_is_refused(write, content, message):
    with pytest.raises(InputError, match=message):
        read_stations(write(content))


HOURS = ",".join(map(str, range(1, 25)))
FAULTS = {
    "empty": ("", "is empty"),
    "header only": ("date,A\n", "no header"),
    "cut off": (WIDE + "2020-01-15,3", "line 4.*cut off"),
    "cut off in quotes": (WIDE + '2020-01-15,3,"1', "line 4.*quote"),
    "unquoted decimal comma": (WIDE + "2020-01-15,3,5,1\n", "line 4: 4 cells"),
    "bad first date": (WIDE.replace("01-13", "13-13"), "line 2, column 'date'"),
    "word for a number": (WIDE.replace(",0\n", ",broken\n"), "line 2, column 'B'.*`missing`"),
    "blank station": (LONG + ",2020-01-15,1\n", "line 5.*blank"),
    "two rains": ("station,date,rain,precip\nA,2020-01-13,1,2\n", "`variable`"),
    "no rain": ("date,tmax,wind\n2020-01-13,1,2\n", "`variable`"),
    "all missing": ("date,A\n2020-01-13,-9999\n", "no reading"),
    "one id twice": ("date,A,A\n2020-01-13,1,2\n", "2 columns are named 'A'"),
    "hours across": (f"date,{HOURS}\n2020-01-13,{HOURS}\n", "look like hours"),
    "noise": (bytes(range(256)) * 9, "not text"),
    "web page": ("<!DOCTYPE html>", "web page"),
    "NetCDF": (b"CDF\x01\0\0", "not a table"),
    "cut-off gzip": (FORMS["gzip"][:-12], "cut off or damaged"),
    "cut-off workbook": (FORMS["workbook"][:-200], "cut off or damaged"),
    "cut-off Parquet": (FORMS["long Parquet"][:-20], "cut off or damaged"),
    "damaged old workbook": (b"\xd0\xcf\x11\xe0" + bytes(600), "cut off or damaged"),
    "ZIP that unpacks too far": (zipped({"rain.csv": bytes(40_000_000)}), "over the limit"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_file_is_refused_with_its_name_and_cause(read, fault):
    content, message = FAULTS[fault]
    with pytest.raises(InputError, match=rf"gauges\.csv.*{message}"):
        read(content)


def test_a_missing_file_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"Cannot open .*absent\.csv"):
        read_stations(str(tmp_path / "absent.csv"))


def test_a_sheet_can_be_chosen(read):
    assert series(read(FORMS["a sheet for each day"], sheet="Second")) == {"007": [None], "B": [2]}


def test_columns_of_any_name_can_be_stated(read):
    content = "Pegel,Tagesdatum,NS,LT\nA,2020-01-13,1.5,20\n"
    assert series(read(content, station_column="pegel", time_column="Tagesdatum", variable="NS")) == {"A": [1.5]}
