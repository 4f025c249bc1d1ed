"""Random draws, and flows of individuals, for use inside a model's function."""

from jaxeco.core.random import *  # noqa: F403
