"""Check what callers pass."""

import numbers
from collections.abc import Sequence
from typing import Any

from bicore_db.errors import ArgumentError
from bicore_db.rows import MOST

USUAL_SIZE = 30


def whole(value: Any, name: str) -> int:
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


def pair(alpha: Any, beta: Any) -> tuple[int, int]:
    """α and β. No degree is above MOST, so all larger values are alike."""
    return min(whole(alpha, "alpha"), MOST + 1), min(whole(beta, "beta"), MOST + 1)


def pair_or_none(alpha: Any, beta: Any) -> tuple[int, int] | None:
    if (alpha is None) != (beta is None):
        raise ArgumentError("give both alpha= and beta=, or neither")
    return None if alpha is None else pair(alpha, beta)


def size_for(size: Any, given: tuple[int, int] | None) -> int:
    """The most vertices a side of a closest community."""
    size = min(whole(USUAL_SIZE if size is None else size, "size"), MOST + 1)
    if given and size < max(given):
        raise ArgumentError(
            f"a community at ({given[0]},{given[1]}) has at least {given[1]} upper and {given[0]} "
            f"lower vertices, so size must be at least {max(given)}, not {size}"
        )
    return size


def slot_of(alpha: int, beta: int) -> tuple[int, int]:
    """The slot that answers (α,β), and the least offset that its core has there.

    The paper picks the alpha part whenever α ≤ δ, which loses answers when β < α.
    """
    return (2 * alpha - 1, beta) if alpha <= beta else (2 * beta, alpha)


def one_of(value: Any, choices: Sequence[str], name: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ArgumentError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value
