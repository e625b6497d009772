"""The release that is installed."""

from importlib.metadata import version

DISTRIBUTION = "scanner-twin"
__version__: str = version(DISTRIBUTION)
