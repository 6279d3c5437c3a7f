import pytest
import torch
from threadpoolctl import threadpool_limits

from primer_ray import load_config, pipeline
from primer_ray.simulation import simulate
from tests import runs

torch.set_num_threads(1)  # the tests' tensors are small, and a second thread only competes with Ray's workers


@pytest.fixture(scope="session")
def ray_session():
    from primer_ray.distributed.session import session

    with session():
        yield


@pytest.fixture
def without_ray():
    with runs.without_ray():
        yield


@pytest.fixture
def blank_figures():
    with runs.blank_figures():
        yield


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """The config of a finished run on the smallest simulated region. Tests that change it work on a copy.

    It runs in this process on one thread, as a task of Ray's would. test_pipeline.py shows that Ray gives the same.
    """
    config = load_config(simulate(str(tmp_path_factory.mktemp("study")), "miniature"))
    with runs.without_ray(), threadpool_limits(1):
        pipeline.run(config)
    return config
