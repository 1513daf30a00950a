"""Check what callers pass to the analysis functions."""

import math
import numbers
from typing import Any, TypeVar

from bicore_db.arguments import whole
from bicore_db.errors import ArgumentError

T = TypeVar("T")


def given(value: Any, kind: type[T]) -> T:
    """A Graph or a Subgraph, which are easy to mix up."""
    if not isinstance(value, kind):
        raise ArgumentError(f"this takes a {kind.__name__}, not a {type(value).__name__}")
    return value


def finite(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ArgumentError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def seconds(value: Any, name: str) -> float:
    if finite(value, name) <= 0:
        raise ArgumentError(f"{name} must be a number of seconds above 0, not {value!r}")
    return float(value)


def first(top: Any) -> slice:
    """The first `top` of a ranking, or all of it for None."""
    return slice(None if top is None else whole(top, "top"))
