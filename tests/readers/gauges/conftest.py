import pytest

from primer_ray.config import Source
from primer_ray.readers.gauges import open_table


@pytest.fixture
def write(tmp_path):
    def write(content, name="gauges.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return write


@pytest.fixture
def read(write):
    """Open a table with this content and these settings."""

    def read(content, name="gauges.csv", stations=None, **settings):
        path = write(content, name)
        listed = stations and write(stations, "stations.csv")
        return open_table(Source(path=path, stations=listed, **settings), [path])

    return read
