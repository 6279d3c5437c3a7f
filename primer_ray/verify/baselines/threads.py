"""Fitting on several cores, with results that do not depend on how many there are."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

_MOST_THREADS = 4  # beyond this they wait for the interpreter, and each holds its own copy of the sample

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def _openmp() -> ThreadpoolController:
    import sklearn  # noqa: F401  # it loads the OpenMP library that is looked for

    return ThreadpoolController().select(user_api="openmp")


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Like `map`, on as many threads as OpenMP is allowed: one for each core, or `OMP_NUM_THREADS`, which Ray sets.

    Each call keeps to its own thread. OpenMP's threads gain little on so few rows, and on a busy machine they spin.
    """

    def alone(item: Item) -> Result:
        with _openmp().limit(limits=1):
            return function(item)

    allowed = min((library["num_threads"] for library in _openmp().info()), default=1)
    with ThreadPoolExecutor(min(allowed, _MOST_THREADS)) as pool:
        return list(pool.map(alone, items))
