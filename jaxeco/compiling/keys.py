"""The name under which compiled code is kept: a digest of its whole program, and of what it is compiled for.

A program is traced afresh in every process before its code is looked up. A shorter description of the call
would spare that time, but could not cover all that a trace reads, such as a library's global settings.
"""

import hashlib
import platform
import re
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.backend import get_compile_options
from jax.extend.core import ClosedJaxpr

from jaxeco.core.program.listing import array_constants

Options = dict[str, Any]  # JAX's own annotation leaves out the numbers that it takes


@cache
def _processor() -> str:
    """Code uses all the instructions of its processor, and a cluster's unlike nodes share a home folder.

    Beyond Linux, it is the processor's make and the instructions that NumPy found. A laptop's host name would
    not do, since it changes with the network.
    """
    with suppress(OSError):
        listed = Path("/proc/cpuinfo").read_text()
        if features := re.search(r"^(flags|Features)\s*:.*", listed, re.MULTILINE):
            return features[0]
    make = platform.processor()
    if sys.platform == "darwin":  # There Python says no more than "arm".
        with suppress(OSError, subprocess.SubprocessError):
            make = subprocess.check_output(["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"], text=True)
    return repr((platform.machine(), make, np.show_config(mode="dicts").get("SIMD Extensions")))


def settings_in_force() -> bytes:
    """The compiler's own record of its settings. It reads XLA_FLAGS once, so that variable may say more."""
    return get_compile_options(num_replicas=1, num_partitions=1).SerializeAsString()


def program_key(program: ClosedJaxpr, text: str, device: jax.Device, options: Options) -> str:
    """`text` is the lowered program, which names each argument by its position."""
    hardware = (_processor(), device.device_kind, device.id, device.client.platform_version)
    versions = (platform.python_version(), jax.__version__, jax.lib.__version__)
    digest = hashlib.sha256(repr((hardware, versions, sorted(options.items()))).encode())
    digest.update(settings_in_force())
    digest.update(text.encode())
    for constant in array_constants(program):
        digest.update(constant.tobytes())
    return digest.hexdigest()
