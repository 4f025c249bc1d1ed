import ast
import re
import shlex

import pytest

from jaxeco import DataError
from jaxeco.counts.read import read_counts

SUGGESTION = re.compile(r"""(\w+)=("(?:[^"\\]|\\.)*"|\[.*?\]|\d+) \((--(?:'[^']*'|"[^"]*"|[^'")])*)\)""")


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


@pytest.fixture(scope="session")
def suggested():
    """The options in a message, as Python would take them pasted. Each must say the same as its flags."""

    def run(error):
        found = []
        for name, typed, flags in SUGGESTION.findall(str(error)):
            value = ast.literal_eval(typed)
            values = value if isinstance(value, list) else [value]
            flag = "--" + name.replace("_", "-")
            assert shlex.split(flags) == [word for own in values for word in (flag, str(own))]
            found.append({name: value})
        return found

    return run


@pytest.fixture
def answered(read, suggested):
    """Read a text, taking the first suggestion of each question. Also gives the options that it took."""

    def run(content, **options):
        taken = {}
        for _ in range(4):
            try:
                return read(content, **options | taken), taken
            except DataError as error:
                taken |= suggested(error)[0]
        raise AssertionError(f"Still asking after {taken}")

    return run
