import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxeco


@pytest.fixture
def start():
    """Begin a script in a new process with this store, and with any further environment variables."""

    def started(store, script, *arguments, **variables):
        paths = {"JAXECO_CACHE": str(store), "PYTHONPATH": str(Path(jaxeco.__file__).parents[1])}
        command = [sys.executable, "-c", script, *map(str, arguments)]
        environment = os.environ | paths | variables
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)

    return started
