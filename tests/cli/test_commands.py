import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def python(*arguments, **options):
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)


def primer(*arguments):
    """The finished process, and the packages that it imported."""
    done = python("-X", "importtime", "-m", "primer_ray", *arguments)
    lines = done.stderr.splitlines()
    done.stderr = "\n".join(line for line in lines if not line.startswith("import time:"))
    return done, {line.split("|")[-1].strip() for line in lines}


def test_help_and_a_run_with_nothing_to_do_import_nothing_heavy(study):
    for arguments, shown in (
        (["--help"], "generate"),
        (["run", f"{study.output}/primer.yaml"], "index.html"),
    ):
        done, imported = primer(*arguments)
        assert (done.returncode, shown in done.stdout) == (0, True)
        assert "typer" in imported
        assert not imported & {"torch", "ray", "xarray", "pandas"}


def test_inspect_takes_source_keys_as_flags_without_torch_or_ray(tmp_path):
    (tmp_path / "rain.csv").write_text("date,A\n2020-01-01,1\n2020-01-02,-99\n2020-01-03,2\n")
    done, imported = primer("inspect", tmp_path / "rain.csv", "--json", "--units", "inch", "--missing", "-99")
    assert json.loads(done.stdout)["mean_mm"] == pytest.approx(38.1)
    assert not imported & {"torch", "ray"}


@pytest.mark.parametrize("command", ["inspect", "prepare", "init"])
def test_bad_input_gives_status_2_and_one_message(tmp_path, command):
    done, _ = primer(command, tmp_path / "absent")
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
    assert "absent" in done.stderr


def test_a_job_takes_its_config_from_the_environment(study, monkeypatch):
    monkeypatch.setenv("PRIMER_CONFIG", f"{study.output}/primer.yaml")
    assert "Stage 2 is trained" in python(ROOT / "jobs/train_stage2.py").stdout


def test_the_wheel_holds_every_file_of_the_package(tmp_path):
    assert python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT).returncode == 0
    files = (path for path in (ROOT / "primer_ray").rglob("*") if path.is_file() and path.suffix != ".pyc")
    assert {str(path.relative_to(ROOT)) for path in files} <= set(
        zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    )


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_stops_a_command_with_one_line(name):
    done = python(
        "-c",
        "import signal; from primer_ray.cli import commands; signal.signal(signal.SIGINT, signal.default_int_handler); "
        f"commands.load_config = lambda *_: signal.raise_signal(signal.{name}); commands.main('serve')",
    )
    assert (done.returncode, done.stderr.count("\n"), done.stderr[:8]) == (130, 1, "Stopped.")
