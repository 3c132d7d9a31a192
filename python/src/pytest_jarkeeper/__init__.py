"""The `jarkeeper` fixture for pytest. These are the types that it gives to tests."""

from .api import JarkeeperError
from .jars import Cookie, Exchange, Fault, Jar, Jarkeeper

__all__ = ["Cookie", "Exchange", "Fault", "Jar", "Jarkeeper", "JarkeeperError"]
