"""One stage of training on Ray: Ray Data makes each worker's samples, and a TorchTrainer runs DDP over them."""

import logging
import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import ray
import ray.train
import ray.train.torch
import torch
from ray.train import DataConfig, RunConfig, ScalingConfig, TrainingFailedError
from ray.train.torch import TorchConfig, TorchTrainer

from primer_ray.distributed.session import capacity
from primer_ray.distributed.shards import execution_options, shard
from primer_ray.errors import InputError, RunError
from primer_ray.training.batches import Batch
from primer_ray.training.loop import progress_so_far, run_stage
from primer_ray.training.plan import Plan

logger = logging.getLogger(__name__)

# A worker books this share of the cores that it computes on. If workers booked all, Ray Data would get none,
# and they would wait for their samples for ever.
_BOOKED = 0.75
_RESTARTS = 3  # in a row, without a new checkpoint between them
# These would only come back. A lost peer shows as one of Ray's errors, or as a RuntimeError from torch.
_OWN_FAULTS = (RunError, OSError, ValueError, TypeError, LookupError, AttributeError, torch.OutOfMemoryError)


@dataclass(frozen=True)
class WorkerResources:
    workers: int
    threads: int
    gpu: bool


def choose_resources(asked: int | None, batch: int) -> WorkerResources:
    """One worker for each GPU; else one for each core, while each has a few samples. Refuses what cannot be met."""
    gpus, cpus = capacity("GPU"), capacity("CPU")
    if (asked or 1) > (gpus or cpus):
        raise InputError(
            f"train.workers is {asked or 1}, but the cluster can never have more than "
            f"{gpus or cpus} {'GPUs' if gpus else 'CPUs'}. Lower it, or leave it out."
        )
    if gpus:
        return WorkerResources(asked or min(gpus, batch), 1, True)
    nodes = [int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"]]
    workers = asked or max(1, min(sum(nodes), batch // 4))
    fitting = (n for n in range(max(nodes), 1, -1) if sum(cores // n for cores in nodes) >= workers)
    return WorkerResources(workers, next(fitting, 1), False)


def shard_batches(rank: int) -> Iterator[Batch]:
    for block in ray.train.get_dataset_shard(str(rank)).iter_batches(batch_size=None):
        for row in range(len(block["field"])):
            yield {key: np.asarray(column[row]) for key, column in block.items()}


def _work(settings: dict[str, Any]) -> None:
    context = ray.train.get_context()
    rank = context.get_world_rank()
    torch.set_num_threads(settings["threads"])
    run_stage(settings["plan"], shard_batches(rank), ray.train.torch.get_device(), rank, context.get_world_size())


def _attempt(plan: Plan, first: int, resources: WorkerResources) -> None:
    # Ray's preemption watcher would cost a process. A lost machine is dealt with by going back to the checkpoint.
    os.environ.setdefault("RAY_TRAIN_ENABLE_PREEMPTION_WATCHER", "0")
    # Checkpoints go to the output folder through fsspec, so nothing in Ray's own folder is of use afterwards.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        TorchTrainer(
            _work,
            train_loop_config={"plan": plan, "threads": resources.threads},
            torch_config=TorchConfig(backend="nccl" if resources.gpu else "gloo"),
            scaling_config=ScalingConfig(
                num_workers=resources.workers,
                use_gpu=resources.gpu,
                resources_per_worker={"CPU": _BOOKED * resources.threads} | ({"GPU": 1} if resources.gpu else {}),
            ),
            run_config=RunConfig(name="stage", storage_path=scratch),
            datasets={
                str(rank): shard(plan, first, rank, resources.workers, 1 - _BOOKED) for rank in range(resources.workers)
            },
            dataset_config=DataConfig(datasets_to_split=[], execution_options=execution_options()),
        ).fit()


def train_on_ray(plan: Plan, workers: int | None) -> None:
    """Run a stage to its end, going back to the last checkpoint whenever a worker or its machine is lost."""
    resources, failures = choose_resources(workers, plan.batch), list[int]()
    while not (progress := progress_so_far(plan)).get("finished"):
        first = progress.get("step", 0)
        if first:
            logger.info("Resuming stage %d from step %d.", plan.metadata.stage, first)
        try:
            _attempt(plan, first, resources)
        except TrainingFailedError as error:
            for cause in getattr(error, "worker_failures", {}).values():
                if isinstance(cause, _OWN_FAULTS) and not isinstance(cause, ConnectionError):
                    raise cause from None
            failures.append(first)
            if failures.count(first) >= _RESTARTS:
                raise
            logger.warning("A training worker was lost: %s", str(error).strip().splitlines()[-1])
            resources = choose_resources(
                min(resources.workers, capacity("GPU" if resources.gpu else "CPU")), plan.batch
            )
