"""A whole run by an earlier commit, and by this checkout with and without `--quick`: time, peak memory and CRPS.

    python -m analysis.benchmarks.side_by_side CONFIG OUTPUT [--commit 805d463] [--set KEY.PATH=VALUE]

Each starts from nothing, in its own folder of OUTPUT. `--set` applies to this checkout alone, so that it can be given
a source, such as terrain, that the earlier commit cannot read.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from analysis.benchmarks.footprint import footprint

CHECKOUT = Path(__file__).resolve().parents[2]


def measure(source: Path, config: Path, output: Path, flags: list[str]) -> tuple[float, int, dict[str, float]]:
    """Seconds, peak bytes and each ensemble's CRPS. Python imports the package from `source`, where it starts."""
    output.mkdir(parents=True)
    command = [sys.executable, "-m", "primer_ray", "run", str(config), "--set", f"output={output}", *flags]
    seconds, peak = footprint(command, cwd=source, stdout=sys.stderr)
    scores = json.loads((output / "report" / "scores.json").read_text())["ensembles"]
    return seconds, peak, {name: one["crps"] for name, one in scores.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("config", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--commit", default="805d463")
    parser.add_argument("--set", action="append", default=[], metavar="KEY.PATH=VALUE")
    arguments = parser.parse_args()
    config, output = arguments.config.resolve(), arguments.output.resolve()
    changes = [word for change in arguments.set for word in ("--set", change)]
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(["git", "archive", arguments.commit], cwd=CHECKOUT, check=True, capture_output=True)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        runs = {
            "earlier": measure(Path(earlier), config, output / "earlier", []),
            "quick": measure(CHECKOUT, config, output / "quick", [*changes, "--quick"]),
            "full": measure(CHECKOUT, config, output / "full", changes),
        }
    earlier_seconds, earlier_peak, _ = runs["earlier"]
    for name, (seconds, peak, crps) in runs.items():
        scores = ", ".join(f"{ensemble} {value:.3f}" for ensemble, value in crps.items())
        cost = f"{seconds:.0f} s ({seconds / earlier_seconds:.2f}), {peak / 1e9:.2f} GB ({peak / earlier_peak:.2f})"
        print(f"{name}: {cost}; CRPS {scores}")


if __name__ == "__main__":
    main()
