"""Small files in the conventions of weather services. The readings are made up."""

from typing import NamedTuple

import pytest

from primer_ray.errors import InputError
from tests.readers.gauges.records import series, starts


class Case(NamedTuple):
    content: str
    station: str
    start: str
    mm: list
    needs: dict = {}  # noqa: RUF012
    place: tuple | None = None


ALASKA = {"timezone": "UTC-9"}
INMET = (
    "REGIÃO:;CO\nESTAÇÃO:;GOIÁS\nCODIGO (WMO):;A011\nLATITUDE:;-18,5\nLONGITUDE:;-50,25\nDATA DE FUNDACAO:;15/07/06\n"
)
ECCC = '"Longitude (x)","Latitude (y)","Station Name","Climate ID",'
DAYS = range(1, 32)
GHCN_MONTH = "".join(f"VALUE{day},MFLAG{day},QFLAG{day},SFLAG{day}," for day in DAYS)
ANA_MONTH = "".join(f"Chuva{day:02}{suffix};" for suffix in ("", "Status") for day in DAYS)
CASES = {
    "GHCN-Daily, .dly": Case(
        "".join(f"USW00025333202102{element}  127  W 9000 XW{'-9999   ' * 29}\n" for element in ("TMAX", "PRCP")),
        *("USW00025333", "2021-02-01T09:00", [12.7], ALASKA),
    ),
    "GHCN-Daily, .dly saved as CSV": Case(
        f"id,year,month,element,{GHCN_MONTH}\nUSW00025333,2021,2,PRCP,127,,,W,9000,,X,W{',NA,,,' * 29}\n",
        *("USW00025333", "2021-02-01T09:00", [12.7], ALASKA),
    ),
    "ECA&D": Case(
        "STAID, SOUID,    DATE,   RR, Q_RR\n  1, 37886,20200101,  67,  0\n  1, 37886,20200102, 900,  1\n",
        *("1", "2020-01-01T00:00", [6.7]),
    ),
    "USGS": Case(
        "agency_cd\tsite_no\tdatetime\t5_00045_00006\t5_00045_00006_cd\n5s\t15s\t20d\t14n\t10s\n"
        "USGS\t0540\t2020-01-01\t0.5\tA\n",
        *("0540", "2020-01-01T00:00", [12.7]),
    ),
    "Met Éireann": Case(
        "Station Name: HILL\nStation Height: 48 M\nLatitude:53.5  ,Longitude: -6.25\n\ndate:  -  09 to 09 utc\n"
        "rain:  -  Precipitation Amount (mm)\ndos: - Snow amount (cm)\n\n"
        "date,ind,rain,ind,dos\n16-aug-2003,0,1.1,0,0\n",
        *("HILL", "2003-08-16T09:00", [1.1], {}, (53.5, -6.25)),
    ),
    "Met Éireann, a gauge that was not read for a day": Case(
        "Station Name: HILL\ndate: - 09 to 09 utc\ndate,ind,rain\n"
        "16-aug-2003,1,1.1\n17-aug-2003,4,0\n18-aug-2003,2,0\n19-aug-2003,2,31\n20-aug-2003,3,9\n",
        *("HILL", "2003-08-16T09:00", [1.1, 0]),
    ),
    "Met Éireann, traces at a synoptic station": Case(
        "Station Name: HILL\ndate: - 00 to 00 utc\ndate,ind,maxtp,ind,rain\n16-aug-2003,2,9,2,0\n17-aug-2003,0,9,3,0\n",
        *("HILL", "2003-08-16T00:00", [0, 0]),
    ),
    "CEMADEN": Case(
        "municipio;codEstacao;uf;nomeEstacao;latitude;longitude;datahora;valorMedida\n"
        + "".join(
            f"RIO;4204A;SC;Centro;-28,5;-49,25;2023-06-01 {time}:00.0;{mm}\n"
            for time, mm in (("11:30", "0,00"), ("12:10", "0,20"), ("12:20", "1,40"), ("13:20", "0,00"))
        ),
        *("4204A", "2023-06-01T11:00", [0, 1.6, 0], {}, (-28.5, -49.25)),
    ),
    "ANA, a raw and a checked month": Case(
        f"EstacaoCodigo;NivelConsistencia;Data;Total;{ANA_MONTH}\n"
        f"29510;1;01/05/2020;0;5,0;6,0;7,0{';' * 29}1;1;1{';' * 29}\n"
        f"29510;2;01/05/2020;0;4,0;;30,0{';' * 29}1;0;4{';' * 29}\n",
        *("29510", "2020-05-01T00:00", [4, 6]),
    ),
    "DWD 10-minute, in Central European Time until 2000": Case(
        "STATIONS_ID;MESS_DATUM;QN;RWS_DAU_10;RWS_10;eor\n  3;199907010010;1;-999;0.60;eor\n",
        *("3", "1999-06-30T23:00", [0.6]),
    ),
    "GHCN-Daily, ordered": Case(
        '"STATION","NAME","DATE","PRCP","TMAX"\n"USW00025333","SITKA, AK US","2021-01-01","0.50","44"\n',
        *("USW00025333", "2021-01-01T09:00", [12.7], ALASKA | {"units": "inch"}),
    ),
    "GHCN-Daily, whole station": Case(
        "STATION,DATE,LATITUDE,LONGITUDE,ELEVATION,NAME,PRCP,PRCP_ATTRIBUTES\n"
        'USW00025333,2021-01-01,57.0,-135.5,4,SITKA,"  127",",,W,2400"\n'
        'USW00025333,2021-01-02,57.0,-135.5,4,SITKA," 9000",",X,W,2400"\n',
        *("USW00025333", "2021-01-01T09:00", [12.7], ALASKA, (57, -135.5)),
    ),
    "GHCN-Daily, by year": Case(
        "USW00025333,20210101,TMAX,67,,,W,2400\nUSW00025333,20210101,PRCP,127,,,W,2400\n",
        *("USW00025333", "2021-01-01T09:00", [12.7], ALASKA),
    ),
    "GSOD": Case(
        "STATION,DATE,PRCP,PRCP_ATTRIBUTES,FRSHTT\n01001099999,2021-01-01, 0.50,G,0\n"
        "01001099999,2021-01-02,99.99, ,0\n01001099999,2021-01-03, 0.00,I,0\n",
        *("01001099999", "2021-01-01T00:00", [12.7]),
    ),
    "KNMI hourly": Case(
        "# STN   LON(east)   LAT(north)  ALT(m)  NAME\n# 260   5.180  52.100  1.90  De Bilt\n"
        "# STN,YYYYMMDD,    H,   DD,   RH\n#\n"
        "  260,20000101,    1,  200,   -1\n  260,20000101,    2,  200,   14\n",
        *("260", "2000-01-01T00:00", [0, 1.4], {}, (52.1, 5.18)),
    ),
    "KNMI daily": Case("# STN,YYYYMMDD,   RH,  RHX\n\n  260,20000101,   14,    3\n", "260", "2000-01-01T00:00", [1.4]),
    "KNMI rain station": Case(
        "STN,YYYYMMDD,   RD,   SX,\n550,20000102,   14,     ,\n", "550", "2000-01-01T08:00", [1.4]
    ),
    "INMET before 2019": Case(
        INMET + "DATA (YYYY-MM-DD);HORA (UTC);PRECIPITAÇÃO TOTAL, HORÁRIO (mm);RADIACAO;\n"
        "2018-01-01;00:00;-9999;1;\n2018-01-01;01:00;,2;1;\n",
        *("A011", "2018-01-01T00:00", [0.2], {}, (-18.5, -50.25)),
    ),
    "INMET since 2019": Case(
        INMET + "Data;Hora UTC;PRECIPITAÇÃO TOTAL, HORÁRIO (mm);RADIACAO;\n2020/01/01;0100 UTC;1,2;;\n",
        *("A011", "2020-01-01T00:00", [1.2]),
    ),
    "INMET daily": Case(
        "Nome: GOIANIA\nCodigo Estacao: 83423\nLatitude: -16.5\nLongitude: -49.25\n"
        "Data Inicial: 2010-01-01\n\n"
        "Data Medicao;PRECIPITACAO TOTAL, DIARIO(mm);\n2010-01-01;null;\n2010-01-02;12,4;\n",
        *("83423", "2010-01-01T12:00", [12.4], {}, (-16.5, -49.25)),
    ),
    "DWD hourly": Case(
        "STATIONS_ID;MESS_DATUM;QN_8;  R1;RS_IND;WRTR;eor\n   44;2020010101;  3;  0.4;  1;-999;eor\n",
        *("44", "2020-01-01T00:00", [0.4]),
    ),
    "DWD daily": Case(
        "STATIONS_ID;MESS_DATUM;QN_6;  RS; RSF;SH_TAG;eor\n  44;20200101;  9;  0.6;  6;  0;eor\n",
        *("44", "2020-01-01T06:00", [0.6]),
    ),
    "Météo-France daily": Case(
        "NUM_POSTE;NOM_USUEL;LAT;LON;ALTI;AAAAMMJJ;RR;QRR;TN\n01014002;ARBENT;46.25;5.5;534;20200101;4.2;1;3\n",
        *("01014002", "2020-01-01T06:00", [4.2], {}, (46.25, 5.5)),
    ),
    "Météo-France overseas": Case(
        "NUM_POSTE;NOM_USUEL;LAT;LON;AAAAMMJJHH;RR1;QRR1\n97418110;GILLOT;-20.9;55.5;2020010105;4.2;1\n",
        *("97418110", "2020-01-01T00:00", [4.2], {"timezone": "UTC+4"}),
    ),
    "MeteoSwiss": Case(
        "station_abbr;reference_timestamp;tre200h0;rre150h0\nBER;01.02.2020 01:00;3;0.7\n",
        *("BER", "2020-02-01T00:00", [0.7]),
    ),
    "Bureau of Meteorology": Case(
        "Product code,Bureau of Meteorology station number,Year,Month,Day,Rainfall amount (millimetres),"
        "Period over which rainfall was measured (days),Quality\nIDCJAC0009,009021,2020,08,02,6.0,1,Y\n"
        "IDCJAC0009,009021,2020,08,03,,,\nIDCJAC0009,009021,2020,08,04,30.0,2,Y\n",
        *("009021", "2020-08-01T01:00", [6], {"timezone": "Australia/Perth"}),
    ),
    "ECCC daily": Case(
        ECCC + '"Date/Time","Year","Month","Day","Total Rain (mm)","Total Precip (mm)","Total Precip Flag"\n'
        '"-79.5","43.5","TORONTO","6158355","2020-01-01","2020","01","01","1.0","2.5",""\n',
        *("6158355", "2020-01-01T06:00", [2.5], {}, (43.5, -79.5)),
    ),
    "ECCC hourly": Case(
        ECCC + '"Date/Time (LST)","Year","Month","Day","Time (LST)","Precip. Amount (mm)"\n'
        '"-79.5","43.5","TORONTO","6158355","2020-01-01 01:00","2020","01","01","01:00","2.5"\n',
        *("6158355", "2020-01-01T05:00", [2.5], {"timezone": "UTC-5"}),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_service_is_read_by_its_convention(read, name):
    case = CASES[name]
    record = read(case.content.encode("latin-1"), **case.needs)
    assert (series(record), starts(record)[0]) == ({case.station: case.mm}, case.start)
    assert case.place in (None, (record.lat[0], record.lon[0]))


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.needs])
def test_what_a_service_leaves_open_is_asked_for_at_once(read, name):
    with pytest.raises(InputError) as refusal:
        read(CASES[name].content)
    assert all(f"`{key}`" in str(refusal.value) for key in CASES[name].needs)


def test_a_plain_table_with_a_services_column_names_is_plain(read):
    assert series(read("STATION,DATE,PRCP\nHill,2021-01-01,2\n")) == {"Hill": [2]}


def test_of_several_indicators_the_stated_one_is_that_before_the_rain(read):
    content = "date,ind,maxtp,ind,rain,ind,wdsp\n16-aug-2003,4,9,0,1,4,7\n17-aug-2003,0,9,4,2,0,7\n"
    assert series(read(content, flagged="ind=4")) == {"gauges": [1]}
