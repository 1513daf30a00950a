"""Check what callers pass."""

import math
import numbers
import re
from collections.abc import Sequence
from typing import Any, TypeVar

from bicore_db.errors import ArgumentError
from bicore_db.util.rows import MAX_EDGES

T = TypeVar("T")
Pair = tuple[int, int]  # α and β
DEFAULT_SIZE = 30


def require_int(value: Any, name: str) -> int:
    """α, β or another count."""
    if type(value) is int and value >= 1:
        return value
    if (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and value % 1 == 0
        and not value < 1
    ):
        return int(float(value))
    raise ArgumentError(f"{name} must be a whole number of at least 1, not {value!r}")


def require_pair(alpha: Any, beta: Any) -> Pair:
    """α and β. No degree is above MOST, so all larger values are alike."""
    return min(require_int(alpha, "alpha"), MAX_EDGES + 1), min(
        require_int(beta, "beta"), MAX_EDGES + 1
    )


def optional_pair(alpha: Any, beta: Any) -> Pair | None:
    if (alpha is None) != (beta is None):
        raise ArgumentError("give both alpha= and beta=, or neither")
    return None if alpha is None else require_pair(alpha, beta)


def require_size(size: Any, chosen: Pair | None) -> int:
    """The most vertices a side of a closest community."""
    size = min(require_int(DEFAULT_SIZE if size is None else size, "size"), MAX_EDGES + 1)
    if chosen and size < max(chosen):
        raise ArgumentError(
            f"a community at ({chosen[0]},{chosen[1]}) has at least {chosen[1]} upper and "
            f"{chosen[0]} lower vertices, so size must be at least {max(chosen)}, not {size}"
        )
    return size


def slot_of(alpha: int, beta: int) -> tuple[int, int]:
    """The slot that answers (α,β), and the least offset that its core has there.

    The paper picks the alpha part whenever α ≤ δ, which loses answers when β < α.
    """
    return (2 * alpha - 1, beta) if alpha <= beta else (2 * beta, alpha)


def require_choice(value: Any, choices: Sequence[str], name: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ArgumentError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def require_type(value: Any, kind: type[T]) -> T:
    """A Graph or a Subgraph, which are easy to mix up."""
    if not isinstance(value, kind):
        raise ArgumentError(f"this takes a {kind.__name__}, not a {type(value).__name__}")
    return value


def require_finite(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ArgumentError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def require_seconds(value: Any, name: str) -> float:
    if require_finite(value, name) <= 0:
        raise ArgumentError(f"{name} must be a number of seconds above 0, not {value!r}")
    return float(value)


def parse_memory_size(value: Any) -> int | None:
    """Bytes, from such text as DuckDB takes: 1GB is 1000MB, and 1GiB is 1024MiB."""
    if value is None:
        return None
    found = re.fullmatch(r"\s*(\d{1,15}(?:\.\d+)?)\s*([KMGT])(I?)B?\s*", str(value).upper())
    if not found or not float(found[1]):
        raise ArgumentError(f'memory must be a size with a unit, such as "8GB", not {value!r}')
    return math.ceil(float(found[1]) * (1024 if found[3] else 1000) ** " KMGT".index(found[2]))


def top_slice(top: Any) -> slice:
    """The first `top` of a ranking, or all of it for None."""
    return slice(None if top is None else require_int(top, "top"))
