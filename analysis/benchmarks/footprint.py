"""Run a command, and print its time and the peak memory of all its processes together, Ray's included."""

import contextlib
import subprocess
import sys
import time

import psutil


def memory(root: psutil.Process) -> int:
    """Proportional set sizes, so that shared libraries and Ray's object store count once."""
    total = 0
    for process in (root, *root.children(recursive=True)):
        with contextlib.suppress(psutil.Error):
            total += process.memory_full_info().pss
    return total


if __name__ == "__main__":
    start, peak, command = time.perf_counter(), 0, psutil.Popen(sys.argv[1:])
    while command.poll() is None:
        with contextlib.suppress(psutil.Error):
            peak = max(peak, memory(command))
        with contextlib.suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
            command.wait(3)
    print(f"{time.perf_counter() - start:.2f} s, peak {peak / 1e9:.2f} GB")
    sys.exit(command.returncode)
