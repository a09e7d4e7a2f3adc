import pytest

from asyncmpc.files.table import Table


@pytest.fixture
def read(tmp_path):
    def read(content, *expected):
        (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return Table.read(tmp_path / "a.csv", expected)

    return read
