"""A `Mapper` that runs each item as a Ray task."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import ray
from ray.exceptions import RayTaskError

from primer_ray.distributed.session import capacity

_RETRIES = 10  # after a lost process or machine; an exception in the task itself is never retried
_LOOK_AGAIN = 10  # seconds


# Ray would otherwise end a GPU worker after each task, and the model with it.
@ray.remote(max_retries=_RETRIES, max_calls=0)
def _call(function: Callable[[Any], Any], item: Any) -> Any:
    return function(item)


def _lost_nodes() -> int:
    return sum(not node["Alive"] for node in ray.nodes())


class _Task:
    """One item under way.

    If its machine vanishes without closing its connections, Ray goes on waiting for minutes after it has
    declared the node dead. So a task that is still out after a node was lost is sent again.
    """

    def __init__(self, submit: Callable[[], Any]) -> None:
        self._submit, self._lost = submit, _lost_nodes()
        self.reference = submit()

    def result(self) -> Any:
        while not ray.wait([self.reference], timeout=_LOOK_AGAIN)[0]:
            if (lost := _lost_nodes()) != self._lost:
                ray.cancel(self.reference)
                self.reference, self._lost = self._submit(), lost
        try:
            return ray.get(self.reference)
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
    pending: deque[_Task] = deque()
    try:
        for item in items:
            pending.append(_Task(partial(call.remote, shared, item)))
            if len(pending) >= ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        abandoned = [task.reference for task in pending]
        for reference in abandoned:
            ray.cancel(reference)
        ray.wait(abandoned, num_returns=len(abandoned), timeout=60)  # none may still write after a failure
