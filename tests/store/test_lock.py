import errno
import fcntl
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import EndpointConnectionError

from primer_ray import InputError, RunError
from primer_ray.store import lock, storage
from primer_ray.store.lock import sole_writer


@pytest.fixture
def output(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_HEARTBEAT", 0.02)
    return f"memory://{tmp_path}"


def fail_writes(monkeypatch, count):
    """Gives an event that is set by the first write to succeed after that many have failed."""
    write, left, recovered = storage.write_json, [count], threading.Event()

    def flaky(url, content):
        left[0] -= 1
        if left[0] >= 0:
            raise EndpointConnectionError(endpoint_url=url)
        write(url, content)
        recovered.set()

    monkeypatch.setattr(storage, "write_json", flaky)
    return recovered


def work_for(seconds):
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        time.sleep(0.01)
    pytest.fail("the work went on")


def test_a_holder_goes_on_renewing_its_lease_after_an_outage(output, monkeypatch):
    with sole_writer(output):
        assert fail_writes(monkeypatch, 3).wait(10)
    assert not storage.names_in(output)


@pytest.mark.parametrize("on_a_thread", [False, True])
def test_a_holder_that_was_replaced_stops_and_leaves_the_new_lease_alone(output, on_a_thread):
    url, read = storage.join(output, ".primer.lock"), storage.read_json

    def run():
        with sole_writer(output), pytest.MonkeyPatch.context() as patch:
            # Just before a renewal looks, so that none under way writes over it.
            patch.setattr(storage, "read_json", lambda url: storage.write_json(url, ["another", 0]) or read(url))
            work_for(10)

    with ThreadPoolExecutor() as threads, pytest.raises(RunError, match=r"lost its lock.*another run has taken it"):
        threads.submit(run).result() if on_a_thread else run()
    assert storage.read_json(url) == ["another", 0]


def test_a_holder_that_cannot_renew_for_long_stops(output, monkeypatch):
    monkeypatch.setattr(lock, "_BEATS_TO_GIVE_UP", 5)

    def run():
        with sole_writer(output):
            fail_writes(monkeypatch, 10_000)
            work_for(10)

    with pytest.raises(RunError, match=r"could not be renewed \(Could not connect"):
        run()


def test_ctrl_c_passes_through_a_lease_and_frees_it(output):
    with pytest.raises(KeyboardInterrupt), sole_writer(output):
        raise KeyboardInterrupt
    assert not storage.names_in(output)


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_is_named_as_the_cause(tmp_path, monkeypatch, number):
    def unsupported(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with pytest.raises(InputError, match="has no file locks"), sole_writer(str(tmp_path)):
        pass


def test_taking_a_file_lock_again_changes_no_file(tmp_path):
    with sole_writer(str(tmp_path)):
        os.utime(tmp_path / ".primer.lock", (0, 0))
    with sole_writer(str(tmp_path)):
        assert (tmp_path / ".primer.lock").stat().st_mtime == 0
