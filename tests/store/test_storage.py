import os
import socket
import sys

import fsspec
import pytest
from botocore.exceptions import EndpointConnectionError

from primer_ray import InputError, RunError, load_config
from primer_ray.errors import plain_disk_errors
from primer_ray.store import storage
from primer_ray.store.lock import sole_writer


@pytest.fixture
def no_credentials(tmp_path, monkeypatch):
    """The real S3 client, with nowhere to find credentials, pointed at a port of our own."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_SHARED_CREDENTIALS_FILE", "AWS_CONFIG_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "absent"))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        fsspec.get_filesystem_class("s3").clear_instance_cache()
        yield
    fsspec.get_filesystem_class("s3").clear_instance_cache()


@pytest.mark.usefixtures("no_credentials")
@pytest.mark.parametrize(
    "use", [load_config, storage.exists, storage.is_file, lambda url: sole_writer(url).__enter__()]
)
def test_missing_credentials_are_named_as_the_cause(use):
    with pytest.raises(InputError, match=r"^There are no AWS credentials for s3://bucket/study"):
        use("s3://bucket/study")


@pytest.mark.parametrize(
    ("url", "cause"), [("gs://bucket/study", "pip install gcsfs"), ("s4://bucket/study", "Protocol not known: s4")]
)
def test_an_output_of_a_kind_that_cannot_be_reached_says_why(monkeypatch, url, cause):
    monkeypatch.setitem(sys.modules, "gcsfs", None)
    with pytest.raises(InputError, match=cause), sole_writer(url):
        pass


def test_a_bucket_out_of_reach_is_one_message():
    with pytest.raises(RunError, match=r"^Could not connect .* Check the network"), plain_disk_errors("s3://bucket"):
        raise EndpointConnectionError(endpoint_url="s3://bucket")
