import io
import json
import sys

import numpy as np
import pandas as pd
import pytest
from shapely import MultiPolygon, Point, box
from shapely.geometry import mapping

from analysis import catchment
from primer_ray.data.domain import Domain
from tests.verify.made import DAY, TIMES, write_store

GRID = Domain(south=0, west=178, resolution=1, rows=2, columns=4)
FIELD = np.array([[10, 20, 30, 40], [50, 60, 70, 80]], float)
MEMBERS = np.array([[FIELD, 2 * FIELD]])


@pytest.fixture
def export(tmp_path, monkeypatch, capsys):
    def run(shape, values=MEMBERS, domain=GRID, options=(), **times):
        features = [{"type": "Feature", "properties": {}, "geometry": mapping(shape)}]
        (tmp_path / "basin.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        store = write_store(tmp_path / "rain.zarr", values, domain, **times or {"time": TIMES[: len(values)]})
        monkeypatch.setattr(sys, "argv", ["", store, str(tmp_path / "basin.json"), *options])
        catchment.main()
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    return run


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        (box(178.25, 0, 179.25, 1), 0.75 * 10 + 0.25 * 20),
        (box(179.4, 1.4, 179.5, 1.5), 60),
        (box(178, 0, 180, 1) - box(178.25, 0.25, 178.75, 0.75), (0.75 * 10 + 20) / 1.75),
        (MultiPolygon([box(179, 0, 180, 1), box(-180, 0, -179, 1)]), 25),
    ],
    ids=["parts of cells", "within a cell", "with a hole", "across 180"],
)
def test_cells_count_by_the_area_that_they_share_with_the_catchment(export, shape, expected):
    row = export(shape).iloc[0]
    assert (row.start, row.end) == ("2020-01-01T00:00:00Z", "2020-01-02T00:00:00Z")
    assert (row.cover, row.member_0, row.member_1) == pytest.approx((1, expected, 2 * expected), abs=1e-3)


def test_cells_nearer_the_pole_count_for_less(export):
    # On a sphere, 0° to 30° holds sin 30° = 0.5 and 30° to 60° holds 0.366.
    found = export(box(0, 0, 30, 60), domain=Domain(0, 0, 30, 2, 4)).member_0[0]
    assert found == pytest.approx((0.5 * 10 + (3**0.5 - 1) / 2 * 50) / (3**0.5 / 2), abs=1e-3)


def test_missing_cells_are_never_taken_as_dry(export):
    values = np.repeat(MEMBERS, 2, axis=0)
    values[0, :, 0, 1] = values[1, :, 0, 0] = np.nan
    rows = export(box(178.05, 0, 179.05, 1), values)
    assert rows.cover.tolist() == [0.95, 0.05]
    np.testing.assert_array_equal(rows.member_0, [10, np.nan])


def test_a_forecast_has_a_row_for_each_start_and_lead_time(export):
    axes = {"init_time": TIMES[:1], "lead_time": DAY * np.array([1, 2])}
    rows = export(box(178, 0, 179, 1), [[MEMBERS[0], 3 * MEMBERS[0]]], options=["--interval", "1d"], **axes)
    assert rows[["lead_hours", "end", "member_0"]].to_numpy().tolist() == [
        [24, "2020-01-02T00:00:00Z", 10],
        [48, "2020-01-03T00:00:00Z", 30],
    ]


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (box(177, 0, 179, 1), "basin.json (50%)"),
        (box(250_000, 2_600_000, 260_000, 2_700_000), "not in degrees"),
        (Point(179, 1), "holds no polygon"),
    ],
)
def test_an_outline_that_does_not_fit_is_refused(export, capsys, shape, message):
    with pytest.raises(SystemExit, match="2"):
        export(shape)
    assert message in capsys.readouterr().err
