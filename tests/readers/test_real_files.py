"""Files as their providers deliver them. PRIMER_FORMATS names a folder of these, with its `expected.tsv`."""

import csv
import os
from pathlib import Path

import pytest

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers.inspection import inspect

FOLDER = os.environ.get("PRIMER_FORMATS")
ROWS = (
    list(csv.DictReader(Path(FOLDER, "expected.tsv").read_text("utf-8").splitlines(), delimiter="\t"))
    if FOLDER
    else [pytest.param({"file": "none"}, marks=pytest.mark.skip(reason="PRIMER_FORMATS is not set"))]
)
every_file = pytest.mark.parametrize("row", ROWS, ids=lambda row: row["file"])


def stated(row):
    needs = row["needs"].replace("steps ", "steps=").removesuffix(" only").split("; ")
    return dict(need.split("=") for need in needs if "=" in need)


def assert_matches(summary, row):
    assert summary["kind"] == row["kind_of_data"]
    assert summary["variable"] in (row["variable"], row["variable"].split(" (")[0])
    for key in ("first_start", "first_end", "n_steps", "n_sites", "n_missing"):
        assert str(summary[key]) == row[key], key
    for key in ("lat_min", "lat_max", "lon_min", "lon_max"):
        assert summary[key] == (pytest.approx(float(row[key]), abs=1e-4) if row[key] else None), key
    for key in ("mean_mm", "max_mm"):
        assert summary[key] == pytest.approx(float(row[key]), rel=2e-5), key


@every_file
def test_a_real_file_is_read_as_its_provider_means_it(row):
    assert_matches(inspect(Source(path=f"{FOLDER}/{row['file']}", **stated(row))), row)


@every_file
def test_with_nothing_stated_it_is_read_the_same_or_the_refusal_names_the_key(row):
    try:
        summary = inspect(Source(path=f"{FOLDER}/{row['file']}"))
    except InputError as error:
        summary = str(error)
    if isinstance(summary, str):
        assert any(f"`{key}" in summary for key in stated(row)), summary
    else:
        assert_matches(summary, row)
