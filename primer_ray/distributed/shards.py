"""Each training worker's stream of samples, as a Ray Data dataset. The processes that make them import no torch."""

import math
import time
from functools import partial
from typing import Any

import ray.data
from ray.data._internal.execution.execution_callback import ExecutionCallback

from primer_ray.data.prepared import Prepared
from primer_ray.training.batches import Batch, stacked
from primer_ray.training.plan import Plan
from primer_ray.training.samples import Samples

_SAMPLES_IN_BLOCK = 400  # Ray Data has a cost for each block, which this many samples outweigh
_BLOCK_BYTES = 16 * 2**20  # the flow's samples of a fine grid are large, and fewer go into a block
_MOST_BLOCKS = 20_000  # it lists every block before it starts, so a long stage gets larger ones
_AHEAD = 64 * 2**20  # bytes of samples waiting for each worker


class _Paced(ExecutionCallback):
    """Ray Data's scheduler spins while it is ahead of training. It runs in the worker, and would halve its speed."""

    def on_execution_step(self, executor: Any) -> None:
        time.sleep(0.2)


class _Maker:
    """Makes one worker's samples for spans of steps.

    It is a class so that Ray keeps its process. For tasks it would start a new one, at seconds each, for every block.
    """

    def __init__(self, plan: Plan, rank: int, workers: int) -> None:
        samples = Samples(Prepared(plan.output), plan.metadata, "train")
        self._batch_at = partial(plan.batch_at, samples, rank=rank, workers=workers)

    def __call__(self, spans: Batch) -> Batch:
        steps = (step for span in zip(spans["first"], spans["stop"], strict=True) for step in range(*span))
        return stacked([self._batch_at(step) for step in steps])


def shard(plan: Plan, first: int, rank: int, workers: int, cpus: float) -> ray.data.Dataset:
    """A row for each remaining step. Workers do not share one stream, in which timing would decide who gets what."""
    step = plan.batch_at(Samples(Prepared(plan.output), plan.metadata, "train"), first, rank, workers)
    fitting = math.ceil(_BLOCK_BYTES / sum(array.nbytes for array in step.values()))
    size = max(min(math.ceil(_SAMPLES_IN_BLOCK * workers / plan.batch), fitting), plan.steps // _MOST_BLOCKS)
    spans = [{"first": step, "stop": min(step + size, plan.steps)} for step in range(first, plan.steps, size)]
    # Not `ray.data.range`: its read tasks each want a whole CPU, and none is left.
    blocks = ray.data.from_items(spans, override_num_blocks=len(spans))
    blocks.context.enable_progress_bars = False
    blocks.context.custom_execution_callback_classes = [_Paced]
    blocks.context.execution_no_progress_timeout_s = -1  # a large model may take hours over one block
    return blocks.map_batches(
        _Maker,
        fn_constructor_args=(plan, rank, workers),
        batch_size=None,
        compute=ray.data.ActorPoolStrategy(size=1),
        num_cpus=cpus,
    )


def execution_options() -> ray.data.ExecutionOptions:
    """Keep the steps in order, and the samples that wait within bounds."""
    limits = ray.data.ExecutionResources.for_limits(object_store_memory=_AHEAD)
    return ray.data.ExecutionOptions(preserve_order=True, resource_limits=limits)
