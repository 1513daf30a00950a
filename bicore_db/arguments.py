"""Check what callers pass."""

import numbers
from collections.abc import Sequence
from typing import Any

from bicore_db.errors import ArgumentError
from bicore_db.rows import MOST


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


def slot_of(alpha: int, beta: int) -> tuple[int, int]:
    """The slot that answers (α,β), and the least offset that its core has there.

    The paper picks the alpha part whenever α ≤ δ, which loses answers when β < α.
    """
    return (2 * alpha - 1, beta) if alpha <= beta else (2 * beta, alpha)


def one_of(value: Any, choices: Sequence[str], name: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ArgumentError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value
