import errno
import resource
import shutil
from pathlib import Path

import pytest
import torch

from primer_ray.errors import InputError
from primer_ray.model.checkpoint import Checkpoint
from primer_ray.store.paths import weights_url


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    shutil.unpack_archive(Path(__file__).parents[1] / "stored" / "format-1.tar.xz", folder)
    metadata = Checkpoint.header(weights_url(str(folder), 2)).metadata
    best = {"transposed": torch.arange(6.0).view(2, 3).T, "mask": torch.tensor([True, False])}
    adam = {"0/step": torch.tensor(3.0), "0/moment": torch.arange(50_000.0), "empty": torch.zeros(0, 2)}
    return Checkpoint(metadata, {"best": best, "adam": adam}, {"step": 3})


@pytest.mark.parametrize("scheme", ["", "memory://"])
def test_a_checkpoint_comes_back_from_a_disk_or_a_remote_store_whole_or_by_group(checkpoint, tmp_path, scheme):
    url = f"{scheme}{tmp_path}/new/weights"
    with pytest.raises(InputError, match="does not exist"):
        Checkpoint.load(url)
    checkpoint.save(url)
    found = Checkpoint.load(url)
    torch.testing.assert_close(found.tensors, checkpoint.tensors, rtol=0, atol=0)
    assert found.progress == Checkpoint.header(url).progress == {"step": 3}
    assert list(Checkpoint.load(url, ["best"]).tensors) == ["best"]


def test_whoever_may_read_the_users_other_files_may_read_a_checkpoint(checkpoint, tmp_path):
    checkpoint.save(str(tmp_path / "weights"))
    (tmp_path / "other").touch()
    assert (tmp_path / "weights").stat().st_mode == (tmp_path / "other").stat().st_mode


def test_a_write_that_fails_gives_the_systems_error_and_leaves_the_last_checkpoint(checkpoint, tmp_path):
    url, limits = str(tmp_path / "weights"), resource.getrlimit(resource.RLIMIT_FSIZE)
    Checkpoint(checkpoint.metadata, {}, {"step": 1}).save(url)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large") as caught:
            checkpoint.save(url)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert [path.name for path in tmp_path.iterdir()] == ["weights"]
    assert Checkpoint.load(url).progress == {"step": 1}
