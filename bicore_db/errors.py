"""The errors that bicore_db raises. Each is a `BicoreError` and also the built-in that fits it."""

import importlib
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import NamedTuple, Self, TypeVar

Caught = TypeVar("Caught", bound=BaseException)


class Place(NamedTuple):
    """Where in a source something is wrong. A field is empty or 0 if it does not apply.

    >>> print(Place("ratings.csv", "line", 7))
    ratings.csv, line 7
    """

    source: str = ""  # a file's path, or a description such as "the table"
    unit: str = ""  # what `number` counts: "line" or "row"
    number: int = 0  # counted from 1
    column: str = ""

    def __str__(self) -> str:
        position = f"{self.unit} {self.number}" if self.unit else ""
        return ", ".join(part for part in (self.source, position, self.column) if part)


class Option(NamedTuple):
    """An option that a message names, perhaps with the value to give it.

    >>> print(Option("header", False), Option("sheet", "2024"), Option("upper"))
    header=False sheet='2024' upper=
    """

    name: str
    value: object = ...

    def __str__(self) -> str:
        return f"{self.name}=" if self.value is ... else f"{self.name}={self.value!r}"


class OptionName(Option):
    """An option as the subject of a sentence, where Python's text has no equals sign."""

    def __str__(self) -> str:
        return self.name


class Message(str):
    """Text that keeps the options it names as data, so that the command can spell them as flags.

    Each `{}` in the template stands for one of the parts, which may be messages themselves. Users'
    text belongs among the parts, and never in the template.

    >>> advice = Message("give {} to read {}", Option("skip", 2), "a{b}.csv")
    >>> print(advice)
    give skip=2 to read a{b}.csv
    >>> print(advice.spelled(lambda option: f"--{option.name} {option.value}"))
    give --skip 2 to read a{b}.csv
    """

    template: str
    parts: tuple[object, ...]

    def __new__(cls, template: str, *parts: object) -> Self:
        message = super().__new__(cls, template.format(*parts))
        message.template, message.parts = template, parts
        return message

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), (self.template, *self.parts)

    def spelled(self, spell: Callable[[Option], str]) -> str:
        """Return the text with each option as `spell` writes it."""

        def write(part: object) -> object:
            if isinstance(part, Message):
                return part.spelled(spell)
            return spell(part) if isinstance(part, Option) else part

        return self.template.format(*map(write, self.parts))


class BicoreError(Exception):
    """The base of every error that bicore_db raises.

    Its message reads "place: cause; remedy", without the parts that it lacks.

    Parameters
    ----------
    cause : str
        What is wrong.
    place : Place or str, optional
        Where in a source it is wrong. The attribute is None, or has the fields `source`, `unit`
        ("line" or "row"), `number` and `column`.
    remedy : str, optional
        What the caller can do about it.

    Examples
    --------
    >>> import bicore_db
    >>> try:
    ...     bicore_db.connect().core(0, 2)
    ... except bicore_db.BicoreError as error:
    ...     print(error.cause)
    alpha must be a whole number of at least 1, not 0
    """

    def __init__(
        self,
        cause: object = "",
        *more: object,
        place: Place | str | None = None,
        remedy: str | None = None,
    ) -> None:
        self.cause = cause if isinstance(cause, Message) else str(cause)
        self.place = Place(place) if isinstance(place, str) else place
        self.remedy = remedy
        message = f"{self.place}: {cause}" if self.place else self.cause
        super().__init__(f"{message}; {remedy}" if remedy else message, *more)

    def at(self, place: Place | str | None) -> Self:
        """Return an error of the same class, cause and remedy at another place."""
        return type(self)(self.cause, place=place, remedy=self.remedy)


class ArgumentError(BicoreError, ValueError, TypeError):
    """A call was made with arguments that cannot be right."""


class InputError(BicoreError, ValueError):
    """A source holds something that is not an edge or a change."""


class UnknownVertexError(BicoreError, KeyError):
    """The graph has no such vertex."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would wrap the message in quotes.


class MissingFileError(BicoreError, FileNotFoundError):
    """A file or folder does not exist."""


class StorageError(BicoreError, OSError):
    """A database cannot be opened, read or written."""


class BusyError(StorageError, TimeoutError):
    """Another process or transaction holds the database."""


class BudgetError(BicoreError, TimeoutError):
    """A search ran out of time before it knew the answer."""


class TooLargeError(BicoreError, MemoryError):
    """The work would not fit in memory."""


class ClusterError(BicoreError, RuntimeError):
    """A Dask cluster could not finish its part."""


class MissingPackageError(BicoreError, ImportError):
    """An optional package is not installed."""


@contextmanager
def translate_errors(
    caught: type[Caught] | tuple[type[Caught], ...], translate: Callable[[Caught], BicoreError]
) -> Iterator[None]:
    """Raise `translate(error)` for an error of a `caught` class that is not a `BicoreError`."""
    try:
        yield
    except BicoreError:
        raise
    except caught as error:
        raise translate(error) from error


def raise_if_interrupt(error: BaseException) -> None:
    """Undo the disguises of Ctrl-C: compiled code wraps it in an error, and DuckDB replaces it."""
    cause: BaseException | None = error
    while cause and not isinstance(cause, KeyboardInterrupt):
        cause = cause.__cause__
    duckdb_reports = "^Query interrupted|^INTERRUPT Error|(failed|UDF): KeyboardInterrupt"
    if cause or re.search(duckdb_reports, str(error)):
        raise KeyboardInterrupt from None


def import_optional(module: str, purpose: str) -> ModuleType:
    """Import an optional module, or raise an error that says which package to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingPackageError(
            f"{purpose} needs {package}", remedy=f"pip install {package}"
        ) from error
