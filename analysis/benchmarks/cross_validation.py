"""The time of `primer cross-validate --quick` over that of `primer run --quick`, each from nothing.

The target is at most as many times as there are folds, on the Taiwan study. Both are timed as a user runs them: in a
process of their own, with the reading of the inputs, Ray's start and the report. Run it on an idle machine.
"""

import argparse
import subprocess
import sys
import tempfile
import time


def seconds(*arguments: str) -> float:
    """Of one command, in an output folder that starts empty. What it prints is shown only if it fails."""
    with tempfile.TemporaryDirectory() as output:
        command = [sys.executable, "-m", "primer_ray", *arguments, "--quick", "--set", f"output={output}"]
        start = time.perf_counter()
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stderr)
        return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", help="such as analysis/taiwan/primer.yaml")
    parser.add_argument("--folds", type=int, default=5)
    parser.add_argument("--set", action="append", default=[], metavar="KEY.PATH=VALUE", help="for both commands")
    options = parser.parse_args()
    shared = [options.config, *(part for setting in options.set for part in ("--set", setting))]

    one = seconds("run", *shared)
    print(f"one run: {one:.0f} s", flush=True)
    every = seconds("cross-validate", *shared, "--folds", str(options.folds))
    print(f"{options.folds} folds: {every:.0f} s, {every / one:.2f} times one run (target: at most {options.folds})")
    sys.exit(every > options.folds * one)


if __name__ == "__main__":
    main()
