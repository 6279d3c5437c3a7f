import datetime as dt

import pytest

from primer_ray import InputError, load_config
from primer_ray.store import storage

BASE = "output: out\nsources:\n  rain: {path: rain.nc}\n"


def load(tmp_path, text, *overrides):
    (tmp_path / "primer.yaml").write_text(text)
    return load_config(tmp_path / "primer.yaml", overrides)


def test_paths_are_relative_to_the_file_and_overrides_to_the_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path.parent)
    config = load(tmp_path, BASE, "output=elsewhere", "sources.more.path=s3://bucket/*.nc", "seed=7")
    assert config.sources["rain"].path == str(tmp_path / "rain.nc")
    assert (config.output, config.sources["more"].path, config.seed) == (
        str(tmp_path.parent / "elsewhere"),
        "s3://bucket/*.nc",
        7,
    )


def test_yaml_does_not_turn_text_into_numbers(tmp_path):
    config = load(tmp_path, BASE + "  no: {path: 2020, day_starts: 9:30}\n")
    assert (config.sources["no"].path, config.sources["no"].day_starts) == (str(tmp_path / "2020"), "9:30")


def test_a_date_includes_its_whole_day_and_an_offset_becomes_utc(tmp_path):
    spans = load(tmp_path, BASE + "periods: {test: [2020-01-01T08:00+08:00, 2020-01-31]}").periods.spans()
    assert spans == {"test": [(dt.datetime(2020, 1, 1), dt.datetime(2020, 1, 31, 23, 59, 59))]}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "holds no keys"),
        ("output: out", "sources: this is required"),
        (BASE + "intervall: 1d", "did you mean 'interval'"),
        (BASE + "output: twice", "line 4: 'output' is given twice"),
        (BASE + "interval: daily", "not a duration"),
        (BASE + "ensembles: {a: {background: snow}}", "no source is named 'snow'"),
        (BASE + "ensembles: {../a: {}}", "cannot name a folder"),
        (BASE + "ensembles: {a: {members: 1000000}}", "ensembles.a.members"),
        (BASE + "periods: {train: [2020-01-01, 2020-06-01], test: [2020-06-01, 2020-09-01]}", "overlap"),
        (BASE + "seed: " + "[" * 5000, "over the limit"),
        (
            "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40)),
            "over the limit",
        ),
        (BASE + "#" * 2_000_000, "over the limit"),
    ],
    ids=lambda value: value[-24:],
)
def test_a_bad_config_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, text)


def test_dots_in_the_paths_of_a_config_in_a_bucket_lead_to_its_folder_and_the_one_above():
    url = "memory://bucket/study/primer.yaml"
    storage.write_bytes(url, b"output: .\nsources: {a: {path: [./a.nc, ../data/*.nc]}}")
    config = load_config(url)
    assert config.output == "memory://bucket/study"
    assert config.sources["a"].path == ["memory://bucket/study/a.nc", "memory://bucket/data/*.nc"]
    storage.write_bytes(url, b"output: ../../x\nsources: {a: {path: a.nc}}")
    with pytest.raises(InputError, match="out of its bucket"):
        load_config(url)
