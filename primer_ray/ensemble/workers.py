"""What a task keeps for the next one in the same process: the model, and the open prepared store."""

from functools import lru_cache

from primer_ray.data.prepared import Prepared
from primer_ray.ensemble.drawing import Drawer
from primer_ray.training.checkpoint import Checkpoint


def load_drawer(url: str) -> Drawer:
    checkpoint = Checkpoint.load(url)
    return Drawer(checkpoint.card, checkpoint.networks())


@lru_cache(maxsize=1)
def kept(output: str, weights: str, fingerprint: str) -> tuple[Prepared, Drawer]:
    """`fingerprint` names the work at hand, so that nothing is carried over into other work."""
    return Prepared(output), load_drawer(weights)
