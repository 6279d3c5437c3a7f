"""One stage of training on Ray: Ray Data makes each worker's samples, and a TorchTrainer runs DDP over them.

In DDP (distributed data parallel), every worker holds the whole model, takes its share of each batch, and averages
its gradients with the others'. A lost worker or machine costs the steps since the last checkpoint.
"""

import logging
import math
import os
import re
import tempfile
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import ray
import ray.train
import ray.train.torch
import torch
from ray.exceptions import RayTaskError
from ray.train import DataConfig, FailureConfig, RunConfig, ScalingConfig, TrainingFailedError
from ray.train.torch import TorchConfig, TorchTrainer

from primer_ray.distributed import nodes
from primer_ray.distributed.shards import execution_options, shard
from primer_ray.errors import InputError, RunError, is_lost_connection
from primer_ray.training.batches import Batch
from primer_ray.training.loop import progress_so_far, run_stage
from primer_ray.training.plan import Plan

logger = logging.getLogger(__name__)

# A worker books this share of the cores that it computes on. If workers booked all, Ray Data would get none,
# and they would wait for their samples for ever.
_BOOKED = 0.75
_ATTEMPTS = 3  # in a row, without a new checkpoint between them
_SAMPLES_FOR_A_CORE = 4  # in each step; with fewer, averaging the gradients costs more than another worker gains
_CELLS_FOR_A_GPU = 256**2  # in each step: one sample of the paper's size. No GPU is rented for less
_BRIEF = 50_000_000  # steps × samples × cells × the network's width
# gloo, which links workers on CPUs, reports a peer that has gone as a plain RuntimeError from its transport's source.
_GLOO_TRANSPORT = re.compile(r"gloo/transport|Gloo connectFullMesh")


@dataclass(frozen=True)
class WorkerResources:
    """How many workers train, on how many threads each, and whether each has a GPU."""

    workers: int
    threads: int
    gpu: bool


def choose_resources(asked: int | None, batch: int, cells: int) -> WorkerResources:
    """One worker for each GPU that is up or worth renting; without GPUs, one for each core that has enough to do.

    Args:
        asked: `train.workers`. It is refused if it can never be met.
        batch: Samples in a step, over all workers.
        cells: Grid cells in a sample.
    """
    gpus, cpus = nodes.capacity("GPU"), nodes.capacity("CPU")
    if (asked or 1) > (gpus or cpus):
        raise InputError(
            f"train.workers is {asked or 1}, but the cluster can never have more than "
            f"{gpus or cpus} {'GPUs' if gpus else 'CPUs'}. Lower it, or leave it out."
        )
    if gpus:
        wanted = max(1, nodes.up("GPU"), batch * cells // _CELLS_FOR_A_GPU)
        return WorkerResources(asked or min(wanted, gpus, batch), threads=1, gpu=True)
    cores = [int(node["Resources"]["CPU"]) for node in nodes.working_nodes()]
    workers = asked or max(1, min(sum(cores), batch // _SAMPLES_FOR_A_CORE))
    fitting = (n for n in range(max(cores, default=1), 1, -1) if sum(own // n for own in cores) >= workers)
    return WorkerResources(workers, threads=next(fitting, 1), gpu=False)


def _obtain_resources(plan: Plan, asked: int | None) -> WorkerResources:
    """Wait for the workers' machines. If only some GPUs come, and the user named no number, those will do."""
    resources = choose_resources(asked, plan.batch, math.prod(plan.metadata.window))
    try:
        nodes.wait_for_room(resources.workers, resources.threads, resources.gpu)
    except nodes.WaitedTooLongError:
        came = nodes.up("GPU")
        if asked or not resources.gpu or not 0 < came < resources.workers:
            raise
        logger.warning("Only %d of %d GPUs came. Training goes on with those.", came, resources.workers)
        resources = WorkerResources(came, resources.threads, gpu=True)
    if resources.gpu:
        nodes.up("GPU")  # refuses a new node whose torch cannot use its GPU
    nodes.require_shared(plan.output)
    return resources


def shard_batches(rank: int) -> Iterator[Batch]:
    """In a worker: its share of each step's batch."""
    for block in ray.train.get_dataset_shard(str(rank)).iter_batches(batch_size=None):
        for row in range(len(block["field"])):
            yield {key: np.asarray(column[row]) for key, column in block.items()}


def _work(settings: dict[str, Any]) -> None:
    """What each worker runs."""
    context = ray.train.get_context()
    rank = context.get_world_rank()
    torch.set_num_threads(settings["threads"])
    try:
        run_stage(settings["plan"], shard_batches(rank), ray.train.torch.get_device(), rank, context.get_world_size())
    except Exception as error:  # its traceback would stay behind in this process
        error.add_note(f"In training worker {rank}:\n{''.join(traceback.format_tb(error.__traceback__))}")
        raise


class _Trainer(TorchTrainer):
    """A TorchTrainer that leaves Ctrl-C to the program. Ray's own takes it over for good, and exits with status 0."""

    _controller: Any = None

    def _register_sigint_handler(self, controller: Any) -> None:
        self._controller = controller

    def fit(self) -> ray.train.Result:
        try:
            return super().fit()
        except KeyboardInterrupt:
            if self._controller:  # no worker may go on writing
                ray.wait([self._controller.abort.remote()], timeout=10)
            raise


def _attempt(plan: Plan, first: int, resources: WorkerResources) -> None:
    """Train from step `first` until the stage ends or a worker fails."""
    # Ray's preemption watcher would cost a process. A lost machine is dealt with by going back to the checkpoint.
    os.environ.setdefault("RAY_TRAIN_ENABLE_PREEMPTION_WATCHER", "0")
    # By default Ray would wait for missing machines for ever, and restart workers on samples already used.
    no_retries = FailureConfig(controller_failure_limit=0, max_preemption_failures=0)  # type: ignore[call-arg]
    # Checkpoints go to the output folder through fsspec, so nothing in Ray's own folder is of use afterwards.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        _Trainer(
            _work,
            train_loop_config={"plan": plan, "threads": resources.threads},
            torch_config=TorchConfig(backend="nccl" if resources.gpu else "gloo"),
            scaling_config=ScalingConfig(
                num_workers=resources.workers,
                use_gpu=resources.gpu,
                resources_per_worker={"CPU": _BOOKED * resources.threads} | ({"GPU": 1} if resources.gpu else {}),
            ),
            run_config=RunConfig(name="stage", storage_path=scratch, failure_config=no_retries),
            datasets={
                str(rank): shard(plan, first, rank, resources.workers, 1 - _BOOKED) for rank in range(resources.workers)
            },
            dataset_config=DataConfig(datasets_to_split=[], execution_options=execution_options()),
        ).fit()


def _is_loss(error: BaseException) -> bool:
    """Whether an error says that a process, a machine or a connection has gone. Any other would only come back."""
    return (
        type(error).__module__.startswith("ray.")
        or isinstance(error, torch.distributed.DistError)
        or bool(_GLOO_TRANSPORT.search(str(error)))
        or is_lost_connection(error)
    )


def _own_fault(failure: TrainingFailedError) -> BaseException | None:
    """The error that the training itself raised, if any. Its peers then fail too, for having lost that worker."""
    errors = [*getattr(failure, "worker_failures", {}).values(), getattr(failure, "controller_failure", failure)]
    for error in errors:
        while isinstance(error, RayTaskError):  # from the process that makes the samples
            error = error.cause
        if not _is_loss(error):
            return error
    return None


def is_brief(plan: Plan) -> bool:
    """Whether a stage takes one core under a minute, about what Ray Train's processes take to start and stop."""
    return plan.steps * plan.batch * math.prod(plan.metadata.window) * plan.metadata.preset.width < _BRIEF


def train_on_ray(plan: Plan, workers: int | None) -> None:
    """Run a stage to its end, going back to the last checkpoint whenever a worker or its machine is lost.

    Args:
        plan: The stage, from `plan_stage`.
        workers: `train.workers`, or None to choose.
    """
    failed_from: list[int] = []
    while not (progress := progress_so_far(plan)).get("finished"):
        resources, first = _obtain_resources(plan, workers), progress.get("step", 0)
        if first:
            logger.info("Resuming stage %d from step %d.", plan.metadata.stage, first)
        try:
            _attempt(plan, first, resources)
        except TrainingFailedError as failure:
            if fault := _own_fault(failure):
                raise fault from None
            failed_from.append(first)
            cause = str(failure).strip().splitlines()[-1]
            if failed_from.count(first) >= _ATTEMPTS:
                raise RunError(
                    f"Training lost a worker {_ATTEMPTS} times in a row from step {first}. If memory ran out, lower "
                    f"train.workers or the batch. The last time, Ray said: {cause}"
                ) from failure
            logger.warning("A training worker was lost: %s", cause)
            if workers:  # the cluster may be smaller for good
                workers = max(1, min(workers, nodes.capacity("GPU" if resources.gpu else "CPU")))
