"""Independent pieces of work as Ray tasks: a `Mapper` that survives lost machines and rents none without need."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from operator import length_hint
from typing import Any

import ray
from ray.exceptions import RayTaskError

from primer_ray.distributed import nodes

_RETRIES = 10  # after a lost process or machine; an exception in the task itself is never retried
_LOOK_AGAIN = 10  # seconds between looks at the cluster while no task ends
_MOST_AHEAD = 1000  # tasks handed out and not yet returned, which bounds the memory that their results take
_WORTH_RENTING = 600  # seconds of work for each CPU or GPU; a new machine takes about as long to boot and install
_END = object()


# Ray would otherwise end a GPU worker after each task, and the model with it.
@ray.remote(max_retries=_RETRIES, max_calls=0)
def _call(function: Callable[[Any], Any], item: Any) -> tuple[Any, float]:
    """The result, and the seconds that it took."""
    start = time.monotonic()
    return function(item), time.monotonic() - start


class _Task:
    """One item under way."""

    def __init__(self, submit: Callable[[], Any]) -> None:
        self._submit, self._lost = submit, nodes.lost_nodes()
        self.reference = submit()

    def resend_after_a_loss(self) -> None:
        """If a machine vanishes without closing its connections, Ray waits for its tasks for minutes."""
        if (lost := nodes.lost_nodes()) != self._lost:
            ray.cancel(self.reference)
            self.reference, self._lost = self._submit(), lost

    def result(self) -> tuple[Any, float]:
        try:
            return ray.get(self.reference)
        except RayTaskError as error:  # the task's own error, without Ray's traceback in its message
            raise error.cause from error


def tasks_at_once(resource: nodes.Resource, seconds_left: float) -> int:
    """How many tasks to have out: as many as the nodes that are up can run, and more only for long work.

    An autoscaler rents a machine for any task that has to queue, so the queue is kept here.
    """
    worthwhile = math.floor(seconds_left / _WORTH_RENTING)
    return max(1, nodes.up(resource), min(worthwhile, nodes.capacity(resource)) if worthwhile else 0)


def _unfinished(tasks: Iterable[_Task]) -> list[Any]:
    references = [task.reference for task in tasks]
    return ray.wait(references, num_returns=len(references), timeout=0, fetch_local=False)[1] if references else []


def ray_map(
    function: Callable[[Any], Any], items: Iterable[Any], *, gpu: bool = False, output: str | None = None
) -> Iterator[Any]:
    """Like `map`, on Ray. Only a few tasks are ahead at any time, so memory does not grow with the items.

    Args:
        function: Called with each item; it must be safe to run twice.
        items: If they have a length, the cluster may grow for long work.
        gpu: Give each task a GPU, if the cluster has or can rent any.
        output: A folder that the tasks use. It is refused if some node cannot see it.

    Example:
        >>> with session():
        ...     list(ray_map(abs, [-1, -2]))
        [1, 2]
    """
    resource: nodes.Resource = "GPU" if gpu and nodes.capacity("GPU") else "CPU"
    cluster = nodes.on_a_cluster()
    if cluster:
        nodes.wait_for_room(1, cpus=1, gpu=resource == "GPU")
    call, shared = _call.options(num_gpus=int(resource == "GPU")), ray.put(function)
    total, remaining = length_hint(items), iter(items)
    pending: deque[_Task] = deque()
    done, seconds = 0, 0.0

    def check_nodes() -> None:
        if output:
            nodes.require_shared(output)

    try:
        check_nodes()
        while True:
            at_once = tasks_at_once(resource, (total - done) * seconds / done if done < total and done else 0)
            ahead = min(2 * at_once + 1, _MOST_AHEAD)
            room = min(ahead - len(pending), at_once - len(_unfinished(pending)) if cluster else ahead)
            while room > 0 and (item := next(remaining, _END)) is not _END:
                pending.append(_Task(partial(call.remote, shared, item)))
                room -= 1
            if not pending:
                return
            running = _unfinished(pending)
            if pending[0].reference not in running:
                check_nodes()  # a node that has just joined may have run the task
                result, took = pending.popleft().result()
                done, seconds = done + 1, seconds + took
                yield result
            elif not ray.wait(running, timeout=_LOOK_AGAIN, fetch_local=False)[0]:
                nodes.wait_until(partial(nodes.up, resource), f"a {resource} in place of those lost")
                for task in pending:
                    if task.reference in running:
                        task.resend_after_a_loss()
    finally:
        abandoned = [task.reference for task in pending]
        for reference in abandoned:
            ray.cancel(reference)
        ray.wait(abandoned, num_returns=len(abandoned), timeout=60)  # none may still write after a failure
