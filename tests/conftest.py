import pytest
import torch

from primer_ray import load_config, pipeline
from primer_ray.simulation import simulate

torch.set_num_threads(1)  # the tests' tensors are small, and a second thread only competes with Ray's workers


@pytest.fixture(scope="session")
def ray_session():
    from primer_ray.distributed.session import session

    with session():
        yield


@pytest.fixture(scope="session")
def study(tmp_path_factory, ray_session):
    """The config of a finished run on the smallest simulated region. Tests that change it work on a copy."""
    config = load_config(simulate(str(tmp_path_factory.mktemp("study")), "miniature"))
    pipeline.run(config)
    return config
