import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxeco


@pytest.fixture
def start():
    """Begin a script in a new process, as a user would, with this store and any further variables."""

    def started(store, script, *arguments, **variables):
        paths = {"JAXECO_CACHE": str(store), "PYTHONPATH": str(Path(jaxeco.__file__).parents[1])}
        command = [sys.executable, "-c", script, *map(str, arguments)]
        users = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
        return subprocess.Popen(command, env=users | paths | variables, stdout=subprocess.PIPE, text=True)

    return started
