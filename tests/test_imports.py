import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "primer_ray"

BASE = {"errors", "tasks", "config", "store", "data"}
NETWORKS = BASE | {"torch", "diffusion", "conditional", "model"}
# What each package or module at the top may import, of its siblings and of the two heavy libraries.
ALLOWED = {
    "errors": set(),
    "tasks": set(),
    "config": {"errors", "store"},
    "store": BASE,
    "data": BASE,
    "readers": BASE,
    "prepare": BASE | {"readers"},
    "simulation": BASE,
    "diffusion": {"torch"},
    "conditional": {"torch", "data", "diffusion"},
    "model": NETWORKS,
    "training": NETWORKS,
    "ensemble": NETWORKS | {"readers"},
    "calibration": NETWORKS | {"ensemble", "verify"},
    "verify": BASE | {"readers"},
    "export": BASE | {"readers", "verify"},
    "service": BASE | {"readers", "prepare", "ensemble"},
    "distributed": NETWORKS | {"ray", "training", "ensemble", "service"},
    "steps": BASE | {"prepare", "model", "training", "ensemble", "calibration", "verify"},
    "cross_validation": BASE | {"readers", "prepare", "training", "ensemble", "verify", "steps"},
    "pipeline": BASE | {"steps", "cross_validation", "training", "distributed"},
    "cli": BASE
    | {"readers", "prepare", "simulation", "verify", "export", "distributed"}
    | {"pipeline", "cross_validation"},
    "fitting": BASE | {"ensemble", "training", "steps"},
    "__init__": {"errors", "config", "ensemble", "fitting"},
    "__main__": {"cli"},
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                dotted = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
                yield dotted.removeprefix("primer_ray.").split(".")[0]


def modules():
    return sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))


def test_imports_point_one_way_in_every_module():
    wrong = {}
    for module in modules():
        top = module.parts[0].removesuffix(".py")
        found = set(imported(PACKAGE / module)) & {*ALLOWED, "ray", "torch"}
        if forbidden := found - ALLOWED[top] - {top}:
            wrong[str(module)] = forbidden
    assert not wrong
