"""Run a command, and print its time and the peak memory of all its processes together, Ray's included."""

import contextlib
import subprocess
import sys
import time
from typing import Any

import psutil


def memory(root: psutil.Process) -> int:
    """Proportional set sizes, so that shared libraries and Ray's object store count once."""
    total = 0
    for process in (root, *root.children(recursive=True)):
        with contextlib.suppress(psutil.Error):
            total += process.memory_full_info().pss
    return total


def footprint(command: list[str], **options: Any) -> tuple[float, int]:
    """Seconds and peak bytes. The options are `Popen`'s, and a command that fails ends the program."""
    start, peak, process = time.perf_counter(), 0, psutil.Popen(command, **options)
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            peak = max(peak, memory(process))
        with contextlib.suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
            process.wait(3)
    if process.returncode:
        sys.exit(process.returncode)
    return time.perf_counter() - start, peak


if __name__ == "__main__":
    seconds, peak = footprint(sys.argv[1:])
    print(f"{seconds:.2f} s, peak {peak / 1e9:.2f} GB")
