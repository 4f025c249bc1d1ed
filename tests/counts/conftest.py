import pytest

from jaxeco.counts.read import read_counts


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as a file and read it."""

    def run(content, **options):
        path = tmp_path / "counts.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_counts(path, **options)

    return run


@pytest.fixture
def listed():
    """The times and columns as lists, with lower-case names and None for missing."""

    def run(counts):
        named = {"time": counts.times, **counts.columns}
        return {name.lower(): [None if x != x else x for x in v.tolist()] for name, v in named.items()}

    return run
