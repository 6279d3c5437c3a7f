import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "primer_ray"

# What each package may import, of its siblings and of the two heavy libraries.
ALLOWED = {
    "data": set(),
    "model": {"torch"},
    "verify": {"data"},
    "diffusion": {"torch", "model"},
    "training": {"torch", "data", "model", "diffusion"},
    "ensemble": {"torch", "data", "model", "diffusion", "training"},
    "tuning": {"torch", "data", "model", "training", "ensemble", "verify"},
    "service": {"data", "ensemble"},
    "distributed": {"ray", "torch", "data", "training", "ensemble", "service"},
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                dotted = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
                yield dotted.removeprefix("primer_ray.").split(".")[0]


@pytest.mark.parametrize("package", ALLOWED)
def test_imports_point_one_way(package):
    found = {name for path in (PACKAGE / package).rglob("*.py") for name in imported(path)}
    assert found & {*ALLOWED, "ray", "torch", "pipeline", "cli"} <= ALLOWED[package] | {package}
