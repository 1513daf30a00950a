"""Moved to `index.peel`."""

from bicore_db.index.peel import core_rows  # noqa: F401
