"""How a step hands out work without knowing what runs it."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

# Like the built-in `map`, which is one: results come in the order of the items. The function and the items
# must pickle, and a call may be repeated after a machine is lost, so it must be safe to run twice.
Mapper: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
