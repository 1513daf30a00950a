"""Every error is a `BicoreError`, and the built-in that fits it too."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any


class BicoreError(Exception):
    """The base of every error that bicore_db raises."""


class ArgumentError(BicoreError, ValueError, TypeError):
    """A call was made with arguments that cannot be right."""


class InputError(BicoreError, ValueError):
    """A source holds something that is no edge or change."""


class UnknownVertexError(BicoreError, KeyError):
    """The graph has no such vertex."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would wrap the message in quotes


class MissingFileError(BicoreError, FileNotFoundError):
    """A path names nothing."""


class StorageError(BicoreError, OSError):
    """A database cannot be opened, read or written."""


class BusyError(StorageError, TimeoutError):
    """Another process or transaction holds the database."""


class TooLargeError(BicoreError, MemoryError):
    """The work would not fit in memory."""


class ClusterError(BicoreError, RuntimeError):
    """A Dask cluster could not finish its part."""


class MissingPackageError(BicoreError, ImportError):
    """An optional package is not installed."""


@contextmanager
def reworded(caught: Any, ours: Callable[[Any], BicoreError]) -> Iterator[None]:
    """Raise errors of the `caught` kinds as ours, unless they are that already."""
    try:
        yield
    except BicoreError:
        raise
    except caught as error:
        raise ours(error) from error


def require(module: str, purpose: str) -> ModuleType:
    """Import an optional module, or say which package to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingPackageError(f"{purpose} needs {package}: pip install {package}") from error
