import tomllib
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
LINES = PROJECT["dependencies"] + [line for extra in PROJECT["optional-dependencies"].values() for line in extra]
DECLARED = {one.name: one for one in map(Requirement, LINES) if one.name != PROJECT["name"]}


def test_no_dependency_is_admitted_below_the_version_tested():
    pins = dict(line.split("==") for line in (ROOT / "constraints.txt").read_text().splitlines() if line[0] != "#")
    for name, requirement in DECLARED.items():
        assert f">={pins[name]}" in map(str, requirement.specifier)


def test_ray_is_held_to_the_minor_version_whose_private_names_are_used():
    tested = next(bound.version for bound in DECLARED["ray"].specifier if bound.operator == ">=")
    major, minor, _ = tested.split(".")
    assert f"{major}.{int(minor) + 1}.0" not in DECLARED["ray"].specifier


def test_pysteps_is_required_on_linux_alone():
    required = [DECLARED["pysteps"].marker.evaluate({"sys_platform": system}) for system in ("linux", "darwin")]
    assert required == [True, False]
