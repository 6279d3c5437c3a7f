"""Peak memory to save and load a checkpoint of 0.5 GB, against passing through the file's bytes. For Linux.

Usage: checkpoint.py WEIGHTS, where WEIGHTS is any model/stage2.safetensors. Only its metadata is used.
"""

import multiprocessing
import resource
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import psutil
import safetensors.torch
import torch

from primer_ray.model.checkpoint import Checkpoint

TENSORS, VALUES = 50, 2_500_000
BYTES = 4 * TENSORS * VALUES


def tensors() -> dict[str, torch.Tensor]:
    return {f"layer{number}": torch.ones(VALUES) for number in range(TENSORS)}


def measure(name: str, work: Callable[[], object]) -> None:
    """In a process of its own, since a process's peak never falls."""

    def run() -> None:
        before = psutil.Process().memory_info().rss
        work()
        peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(f"{name}: {(peak - before) / BYTES:.2f} times the tensors, themselves included")

    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    process.join()


if __name__ == "__main__":
    metadata = Checkpoint.header(sys.argv[1]).metadata
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "weights")
        measure("save through bytes", lambda: path.write_bytes(safetensors.torch.save(tensors())))
        measure("load through bytes", lambda: safetensors.torch.load(path.read_bytes()))
        measure("save", lambda: Checkpoint(metadata, {"best": tensors()}).save(str(path)))
        measure("load", lambda: Checkpoint.load(str(path)))
