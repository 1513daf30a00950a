"""Check the arguments of public calls, and return them in the form that the library uses."""

import math
import numbers
import re
from collections.abc import Sequence
from typing import TypeVar

from bicore_db.errors import ArgumentError, Message, Option, OptionName
from bicore_db.util.rows import MAX_EDGES

T = TypeVar("T")
Choice = TypeVar("Choice", bound=str)
Pair = tuple[int, int]  # (α, β)
DEFAULT_SIZE = 30  # vertices on each side of a closest community

# No degree or size exceeds MAX_EDGES, so all larger arguments give the same answer as this one.
_UNREACHABLE = MAX_EDGES + 1


def _must_be(name: str, wanted: str, value: object) -> ArgumentError:
    return ArgumentError(Message("{} must be {}, not {}", OptionName(name), wanted, repr(value)))


def require_int(value: object, name: str) -> int:
    """Return a whole number of at least 1 as an int. It may come as a float or a NumPy scalar."""
    if type(value) is int and value >= 1:  # The checks below take several times as long.
        return value
    if (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and value % 1 == 0
        and not value < 1
    ):
        return int(float(value))
    raise _must_be(name, "a whole number of at least 1", value)


def require_pair(alpha: object, beta: object) -> Pair:
    """Return α and β as ints that are small enough for the kernels."""
    return (
        min(require_int(alpha, "alpha"), _UNREACHABLE),
        min(require_int(beta, "beta"), _UNREACHABLE),
    )


def optional_pair(alpha: object, beta: object) -> Pair | None:
    if (alpha is None) != (beta is None):
        raise ArgumentError(
            Message("give both {} and {}, or neither", Option("alpha"), Option("beta"))
        )
    return None if alpha is None else require_pair(alpha, beta)


def require_size(size: object, pair: Pair | None) -> int:
    """Return the most vertices that each side of a closest community at `pair` may have."""
    limit = min(require_int(DEFAULT_SIZE if size is None else size, "size"), _UNREACHABLE)
    if pair and limit < max(pair):
        alpha, beta = pair
        least = (
            f"a community at ({alpha},{beta}) has at least {beta} upper and {alpha} lower vertices"
        )
        too_small = _must_be("size", f"at least {max(pair)}", limit).cause
        raise ArgumentError(Message("{}, so {}", least, too_small))
    return limit


def require_min_size(min_size: object, size: object, pair: Pair | None) -> int:
    """Return the fewest vertices that a closest community should have on the query's side."""
    if min_size is None:
        return 1
    at_least = require_int(min_size, "min_size")
    if size is None and pair:
        raise ArgumentError(
            Message("{} is for a closest community", Option("min_size")),
            remedy=Message("give {} too", Option("size")),
        )
    if size is not None and require_int(size, "size") < at_least:
        raise _must_be(
            "size", Message("at least {}, which is {}", OptionName("min_size"), at_least), size
        )
    return at_least


def require_top(top: object) -> int:
    """Return the length of a ranking, as an int that is small enough for the kernels."""
    return min(require_int(top, "top"), _UNREACHABLE)


def slot_of(alpha: int, beta: int) -> tuple[int, int]:
    """Return the slot that holds the (α,β)-core, and the least offset of that core's vertices.

    `index.levels` defines slots. The paper picks the alpha part whenever α ≤ δ, which loses answers
    when β < α.
    """
    return (2 * alpha - 1, beta) if alpha <= beta else (2 * beta, alpha)


def require_choice(value: object, choices: Sequence[Choice], name: str) -> Choice:
    """Return the choice that equals `value`. The choices may be `get_args` of a `Literal` type."""
    for choice in choices:
        if isinstance(value, str) and value == choice:
            return choice
    raise _must_be(name, f"one of {', '.join(choices)}", value)


def require_type(value: object, kind: type[T]) -> T:
    """Return `value` if it is a `kind`. It is easy to pass a Graph for a Subgraph."""
    if not isinstance(value, kind):
        raise ArgumentError(f"this takes a {kind.__name__}, not a {type(value).__name__}")
    return value


def require_finite(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise _must_be(name, "a finite number", value)
    return float(value)


def require_seconds(value: object, name: str) -> float:
    seconds = require_finite(value, name)
    if seconds <= 0:
        raise _must_be(name, "a number of seconds above 0", value)
    return seconds


def parse_memory_size(value: object) -> int | None:
    """Return the bytes in a size as DuckDB writes it: 1GB is 1000MB, and 1GiB is 1024MiB."""
    if value is None:
        return None
    match = re.fullmatch(r"\s*(\d{1,15}(?:\.\d+)?)\s*([KMGT])(I?)B?\s*", str(value).upper())
    if not match or not float(match[1]):
        raise _must_be("memory", 'a size with a unit, such as "8GB"', value)
    amount, prefix, binary = match.groups()
    base = 1024 if binary else 1000
    return math.ceil(float(amount) * base ** ("KMGT".index(prefix) + 1))


def top_slice(top: object) -> slice:
    """Return the slice for the first `top` of a ranking, or for all of it if `top` is None."""
    return slice(None if top is None else require_int(top, "top"))
