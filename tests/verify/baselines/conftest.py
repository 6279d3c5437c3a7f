import pytest

from tests.verify.made import drawn


@pytest.fixture(scope="module")
def output(world, tmp_path_factory):
    folder = tmp_path_factory.mktemp("baselines")
    world.prepare(folder)
    return folder


@pytest.fixture(scope="module")
def members(output):
    return drawn(output)
