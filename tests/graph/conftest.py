import pytest

from pymc_icar import ArealGraph


@pytest.fixture
def read(tmp_path):
    def read(name, content, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return ArealGraph.read(tmp_path / name, **options)

    return read
