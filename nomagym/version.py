"""The version, which pyproject.toml states."""

import importlib.metadata

VERSION = importlib.metadata.version("nomagym")
