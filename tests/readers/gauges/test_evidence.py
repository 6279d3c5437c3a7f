"""Tables that hold more than rain, or something else, and that say so. The readings are made up."""

import pandas as pd
import pytest

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers.gauges import dates, is_station_list, open_table, read_stations
from tests.readers.gauges.records import notes, series, starts
from tests.readers.gauges.test_layouts import workbook, zipped

MONTHS = "Enero;Febrero;Marzo;Abril;Mayo;Junio;Julio;Agosto;Setiembre;Octubre;Noviembre;Diciembre"
ONE_TO_TWELVE = ";".join(map(str, range(1, 13)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("station,IdParametro,Fecha,Valor\nA,CAUDAL,2020-01-13,5\n", "no row of rain, only of 'CAUDAL'"),
        ("station,date,Value (m3/s)\nA,2020-01-13,5\n", "no column is named as rain"),
        ("Daily evaporation (mm)\ndate,A,B\n2020-01-13,0,2\n", "by its title 'Daily evaporation"),
        ("date,precip_1h,precip_24h\n2020-01-13,0,2\n", "`variable`"),
        ("time,rain_24h\n" + "".join(f"2020-01-13 0{hour}:00,2\n" for hour in range(4)), "total over 24 hours"),
        ("date,temp_f,precip\n2020-01-13,61,0.5\n", "`units` to inch or mm"),
        ("date,rain rate\n2020-01-13,2\n", "is a rate"),
        ("date,rain,tz_cd\n2020-01-13,2,CST\n", "`timezone`"),
        (f"day;{MONTHS}\n1;{ONE_TO_TWELVE}\n", "of which year"),
        ("year,Oct,Nov,Dec,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep\n2020" + ",1" * 12, "spans two years"),
        ("ID,A\nLON,36\nLAT,1\nDEKADAL/ELEV,9\n2020011,5\n2020012,0\n", "ten or five days"),
        ('[{"date": "2020-01-13", "rain": 2}]', "is JSON, not a table"),
        (b"RDX3\nX\n\0\0\0\3", "is an R data file"),
        (zipped({"mimetype": "", "content.xml": ""}), "is an OpenDocument file"),
    ],
)
def test_what_could_be_misread_is_refused_by_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "mm"),
    [
        ("date," + ",".join(f"v{i}" for i in range(30)) + ",rain\n2020-01-13" + ",7" * 30 + ",2\n", [2]),
        ("Date,TempHighF,PrecipitationSumInches\n2020-01-13,61,2\n", [50.8]),
        ("date,rainin\n2020-01-13,2\n", [50.8]),
        ("site,measured property,date,value\nA,air temperature,2020-01-13,9\nA,rainfall,2020-01-13,2\n", [2]),
        ("site,element,date,value\nA,Rain,2020-01-13,1\nA,RAIN,2020-01-14,2\n", [1, 2]),
        ("date,rain\n2020-01-13,-0.00004\n2020-01-14,-1\n", [0, -1]),
        ("date,rain,rain_qc\n2020-01-13,2,Good\n2020-01-14,90,Suspect\n", [2]),
        ("date,rain,temp,temp_qc\n2020-01-13,2,1,good\n2020-01-14,3,90,bad\n", [2, 3]),
        ("quality: 0 = valid, 7 = doubtful\ndate,rain,quality\n2020-01-13,2,0\n2020-01-14,90,7\n", [2]),
        ("date,rain,days of accumulation\n2020-01-13,2,1\n2020-01-16,30,3\n2020-01-17,0,\n", [2, 0]),
    ],
)
def test_only_the_rain_is_read(read, content, mm):
    assert list(series(read(content)).values()) == [mm]


def test_each_station_may_have_its_own_flags(read):
    content = "date,A,A flag,B,B flag\n2020-01-13,1,,2,3\n2020-01-14,4,bad,5,0\n"
    assert series(read(content)) == {"A": [1, None], "B": [2, 5]}
    assert "B flag holds flags whose meaning is not known (0, 3)" in notes(read(content))
    assert series(read(content, flagged="B flag=3,9")) == {"A": [1, None], "B": [None, 5]}


def test_listed_stations_are_found_among_other_quantities(read):
    content = "date,Hill_level,Hill_precipitation,Weir_precipitation\n2020-01-13,80,1,2\n"
    assert series(read(content, stations="id,lat,lon\nHill,1,2\nWeir,3,4\n")) == {"Hill": [1], "Weir": [2]}


def test_a_kind_of_station_or_of_weather_is_no_element(read):
    long = "id,station type,date,value\nA,Rain gauge,2020-01-13,1\nB,Synoptic,2020-01-13,2\n"
    assert series(read(long)) == series(read("date,A,B,weather type\n2020-01-13,1,2,Rain\n")) == {"A": [1], "B": [2]}


def test_minutes_with_no_hour_are_of_the_day(read):
    record = read("year,month,day,minute,rain\n2020,1,13,60,1\n2020,1,13,120,2\n", stamp="start")
    assert starts(record) == ["2020-01-13T01:00", "2020-01-13T02:00"]


def test_sheets_of_other_quantities_are_passed_over_or_asked_about(read):
    frame = pd.DataFrame({"date": ["2020-01-13"], "A": [2]})
    assert series(read(workbook(Precipitation=frame, Temperature=frame.assign(A=9)))) == {"A": [2]}
    with pytest.raises(InputError, match=r"Lampotila.*`sheet`"):
        read(workbook(Precipitation=frame, Lampotila=frame.assign(A=9)))


def test_a_networks_files_without_rain_are_passed_over(write):
    files = [write(f"id,date,element,value\n{name},2020-01-13,{name},2\n", name) for name in ("tmax", "prcp")]
    assert series(open_table(Source(path=files), files)) == {"prcp": [2]}


@pytest.mark.parametrize(
    "content",
    [
        f"Year;Day;{MONTHS};Total\n2021;30;1;;3;4;5;6;7;8;9;10;11;12;76\n;31;0;;0;;0;;0;0;;0;;0;0\n",
        f"Lluvia diaria, 2021\nDia;{MONTHS}\n30;1;-;3;4;5;6;7;8;9;10;11;12\n31{';0' * 12}\n",
        f"year;day;{ONE_TO_TWELVE}\n2021;30;1;0;3;4;5;6;7;8;9;10;11;12\n2021;31{';0' * 12}\n",
    ],
)
def test_a_column_may_be_a_month(read, content):
    record = read(content)
    assert list(series(record).values()) == [[1, 0, 3, 0, 4, 5, 0, 6, 7, 0, 8, 0, 9, 10, 0, 11, 12, 0]]
    assert starts(record)[:3] == ["2021-01-30T00:00", "2021-01-31T00:00", "2021-03-30T00:00"]


def test_a_row_may_be_a_year_of_months(read):
    record = read(f"station;year;{MONTHS}\nA;2020;{ONE_TO_TWELVE}\n")
    assert series(record) == {"A": list(range(1, 13))}
    assert str(record.ends[1]) == "2020-03-01T00:00:00"


@pytest.mark.parametrize(
    ("years", "stated", "first"),
    [
        ([1968, 1969], {}, 1968),
        ([1999, 2000], {}, 1999),
        ([dates.THIS_YEAR - 1], {}, dates.THIS_YEAR - 1),
        (range(dates.THIS_YEAR - 102, dates.THIS_YEAR - 97), {}, dates.THIS_YEAR - 102),
        ([1905], {"start": "1905-01-01"}, 1905),
    ],
)
@pytest.mark.parametrize(("header", "spelling"), [("date", "13/01/{:02}"), ("year,month,day", "{:02},1,13")])
def test_years_of_two_digits_are_never_in_the_future(read, years, stated, first, header, spelling):
    content = f"{header},A\n" + "".join(f"{spelling.format(year % 100)},0\n" for year in years)
    assert starts(read(content, date_order="dmy", interval="1d", **stated))[0] == f"{first}-01-13T00:00"


@pytest.mark.parametrize("times", [("20200113", "20200114"), ("202001", "202002")])
def test_the_layout_of_the_climate_data_tools(read, times):
    record = read(
        "ID,63740,63741\nLON,36.9,36.8\nLAT,-1.3,-1.2\nDAILY/ELEV,1624,-99\n{},0,-99\n{},1,2\n".format(*times)
    )
    assert series(record) == {"63740": [0, 1], "63741": [None, 2]}
    assert record.stations.fillna(0).values.tolist() == [["63740", -1.3, 36.9, "", 1624], ["63741", -1.2, 36.8, "", 0]]


@pytest.mark.parametrize(
    "listed",
    [
        "station,X,Y\nA,500000,4982950.4\n",
        "code;UTM Northing (m);UTM Easting (m)\nA;4.982.950,4;500.000\n",
        "station,lat,lon\nA,4982950.4,500000\n",
    ],
)
def test_stations_may_be_listed_in_utm(read, write, listed):
    """Zone 33 is centred on 15° E, where 45° N lies 0.9996 of the meridian's 4,984,944.4 m from the equator."""
    assert is_station_list(write(listed))
    with pytest.raises(InputError, match="`crs`"):
        read("date,A\n2020-01-13,1\n", stations=listed)
    record = read("date,A\n2020-01-13,1\n", stations=listed, crs="EPSG:32633")
    assert (record.lat[0], record.lon[0]) == pytest.approx((45, 15), abs=1e-5)


def test_the_list_of_ghcn_stations_is_read(write):
    listed = read_stations(write("USW00025333  57.0481 -135.3647    4.3 AK SITKA AP          70371\n"))
    assert listed.values.tolist() == [["USW00025333", 57.0481, -135.3647, "", 4.3]]


@pytest.mark.parametrize(
    "content",
    [
        "station,lat,lon,elevation (ft),date,rain\nA,1,2,1000,2020-01-13,0\n",
        "Station Height: 304.8 M\nLatitude:1.0  ,Longitude: 2.0\ndate,rain\n2020-01-13,0\n",
    ],
)
def test_a_table_of_rain_may_give_its_stations_height(read, content):
    assert read(content).stations.iloc[0, [1, 2, 4]].tolist() == pytest.approx([1, 2, 304.8])
