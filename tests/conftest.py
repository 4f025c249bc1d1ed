import os
from pathlib import Path
from types import SimpleNamespace

import pytest

import jaxeco  # noqa: F401  (sets up JAX before any test imports it)
from jaxeco.cli.app import main
from jaxeco.core import runtime

os.environ.setdefault("JAXECO_CACHE", str(Path(__file__).parents[1] / ".jax_cache"))
runtime.cache_compiled_code()


@pytest.fixture(scope="session")
def field_data():
    folder = os.environ.get("JAXECO_FIELD_DATA")
    if not folder:
        pytest.skip("JAXECO_FIELD_DATA is not set; the field data are not part of this project")
    return Path(folder)


@pytest.fixture
def command(capsys):
    """Run the command line in this process; the answer has .code, .out and .err."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return SimpleNamespace(code=stop.value.code or 0, out=printed.out, err=printed.err)

    return run
