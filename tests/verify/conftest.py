import numpy as np
import pytest

from primer_ray.verify.baselines import boosting, forest
from tests.verify.made import World


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def world():
    return World.make()


@pytest.fixture(scope="module")
def few_trees():
    """Cheap baselines, for tests that do not judge their skill."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(forest, "TREES", 8)
        patch.setattr(boosting, "MOST_TREES", 2)
        yield
