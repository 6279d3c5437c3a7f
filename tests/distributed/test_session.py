import os
import signal

import psutil
import pytest
import ray
from ray._private import ray_constants, services
from ray.exceptions import AuthenticationError

from primer_ray import InputError
from primer_ray.distributed import session as connection
from primer_ray.distributed.session import session


@pytest.fixture
def on_init(monkeypatch):
    """Puts a function in the place of `ray.init`, on Linux with the address 192.0.2.7 and none of Ray's settings."""
    for name in ("RAY_ADDRESS", ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR, "GLOO_SOCKET_IFNAME", "OMP_WAIT_POLICY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(ray_constants, "ENABLE_RAY_CLUSTER", True)
    monkeypatch.setattr(services, "node_ip_address_from_perspective", lambda _: "192.0.2.7")
    monkeypatch.setattr("ray._private.worker._global_node", None)
    monkeypatch.setattr(ray, "is_initialized", lambda: False)
    monkeypatch.setattr(ray, "shutdown", lambda: None)
    monkeypatch.setattr(connection, "_internal_kv_put", lambda *_, **__: None)
    return lambda init: monkeypatch.setattr(ray, "init", lambda *_, **__: init())


def test_embedded_ray_takes_the_loopback_address_and_leaves_no_setting_behind(on_init):
    seen, before = {}, dict(os.environ)
    on_init(lambda: seen.update(os.environ, address=services.resolve_ip_for_localhost("127.0.0.1")))
    with session():
        assert (dict(os.environ), services.get_node_ip_address()) == (before, "192.0.2.7")
    assert (seen["address"], seen[ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR]) == ("127.0.0.1", "0")
    assert (seen["GLOO_SOCKET_IFNAME"][:2], seen["OMP_WAIT_POLICY"]) == ("lo", "PASSIVE")


def test_the_programs_answer_to_sigterm_outlasts_rays_start(on_init):
    before = signal.getsignal(signal.SIGTERM)
    on_init(lambda: signal.signal(signal.SIGTERM, lambda *_: os.abort()))
    with session():
        assert signal.getsignal(signal.SIGTERM) == before


@pytest.mark.parametrize(
    ("error", "cause"),
    [(AuthenticationError("No token"), "token .* is missing or wrong"), (ConnectionError("Refused"), "No Ray cluster")],
)
def test_a_missing_token_is_not_taken_for_a_missing_cluster(on_init, monkeypatch, error, cause):
    def refuse():
        raise error

    on_init(refuse)
    monkeypatch.setenv("RAY_ADDRESS", "auto")
    with pytest.raises(InputError, match=cause), session():
        pass


@pytest.mark.usefixtures("ray_session")
def test_embedded_ray_runs_without_the_process_that_asks_cloud_metadata_addresses():
    """That is dashboard.py. Like the raylet, it would be a child of this process."""
    commands = " ".join(word for child in psutil.Process().children() for word in child.cmdline())
    assert "raylet" in commands
    assert "dashboard.py" not in commands
