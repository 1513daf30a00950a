"""What a filter reports, whether it ran in this process or on a cluster."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

log = logging.getLogger("bicore_db")


class RowCounts(NamedTuple):
    """The size of a source's edges, or of the part of them that a filter kept."""

    rows: int
    upper: int  # vertices
    lower: int
    repeats: int  # the rows that repeat a pair


def log_columns(columns: Mapping[str, str]) -> None:
    if columns:
        log.info("%s", ", ".join(f"{role} = {name!r}" for role, name in columns.items()))


def log_left_out(min_weight: float | None, missing: int, light: int, cancelled: int) -> None:
    if missing:
        log.info("rows skipped for a missing ID or weight: %s", f"{missing:,}")
    if min_weight is not None:
        log.info("rows skipped for a weight below %g: %s", min_weight, f"{light:,}")
    if cancelled:
        log.info("rows left out because their quantity came to 0: %s", f"{cancelled:,}")
