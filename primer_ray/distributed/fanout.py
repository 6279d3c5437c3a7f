"""A `Mapper` that runs each item as a Ray task."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import ray
from ray.exceptions import RayTaskError

from primer_ray.distributed.session import capacity

_RETRIES = 10  # after a lost process or machine; an exception in the task itself is never retried


# Ray would otherwise end a GPU worker after each task, and the model with it.
@ray.remote(max_retries=_RETRIES, max_calls=0)
def _call(function: Callable[[Any], Any], item: Any) -> Any:
    return function(item)


def _result(task: Any) -> Any:
    try:
        return ray.get(task)
    except RayTaskError as error:  # the task's own error, without Ray's traceback in its message
        raise error.cause from error


def ray_map(function: Callable[[Any], Any], items: Iterable[Any], *, gpu: bool = False) -> Iterator[Any]:
    """Results in order. Only a few tasks are ahead at any time, so memory does not grow with the items.

    Args:
        gpu: Give each task a GPU, if the cluster has any.
    """
    gpus = capacity("GPU") if gpu else 0
    call, shared = _call.options(num_gpus=min(gpus, 1)), ray.put(function)
    ahead = min(2 * (gpus or capacity("CPU")) + 1, 1000)
    pending: deque[Any] = deque()
    try:
        for item in items:
            pending.append(call.remote(shared, item))
            if len(pending) >= ahead:
                yield _result(pending.popleft())
        while pending:
            yield _result(pending.popleft())
    finally:
        for task in pending:
            ray.cancel(task)
        ray.wait(
            list(pending), num_returns=len(pending), timeout=60
        )  # none may still write once this has failed
