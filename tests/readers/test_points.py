import numpy as np
import pytest

from primer_ray.errors import InputError
from primer_ray.readers.points import read_points


def points(tmp_path, text):
    (tmp_path / "sites.csv").write_text(text)
    return read_points(str(tmp_path / "sites.csv"))


def test_sites_keep_their_ids_as_text_and_their_order(tmp_path):
    sites = points(tmp_path, "Intakes\n\nName;Latitude;Longitude;Role\n007;24,5;121,25;water supply\n002;23;120;\n")
    assert sites.fillna(-1).to_dict("list") == {
        "station": ["007", "002"],
        "lat": [24.5, 23],
        "lon": [121.25, 120],
        "elevation": [-1, -1],
    }


@pytest.mark.parametrize(
    ("label", "cell", "metres"),
    [
        ("elevation", "412", 412),
        ("Altitude (m a.s.l.)", '"1,234"', 1234),
        ("Stationshoehe", "-3.5", -3.5),
        ("elev_ft", "1000", 304.8),
        ("height", "1000 ft", 304.8),
        ("elev_ft", "-999.9", np.nan),
        ("alt", "9999", np.nan),
        ("alt", "unknown", np.nan),
        ("height above ground", "2", np.nan),
    ],
)
def test_heights_are_in_metres_and_codes_are_blank(tmp_path, label, cell, metres):
    sites = points(tmp_path, f"station,lat,lon,{label}\nWeir,24.5,121.2,{cell}\n")
    assert sites["elevation"][0] == pytest.approx(metres, nan_ok=True)


def test_a_point_in_a_height_marks_thousands_where_latitudes_have_commas(tmp_path):
    assert points(tmp_path, "name;lat;lon;altitud\nPuno;-15,8;-70,0;3.820\n")["elevation"][0] == 3820


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("Weir,24,121\nWeir,25,121", "'Weir' is listed again"),
        ("Weir,,121\nDam,24,121", "Weir: no latitude"),
        ("Weir,121,24", "swapped"),
    ],
)
def test_a_faulty_site_is_named(tmp_path, rows, cause):
    with pytest.raises(InputError, match=cause):
        points(tmp_path, f"station,lat,lon\n{rows}\n")
