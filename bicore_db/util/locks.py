"""Moved to `util.workers`."""

from bicore_db.util.workers import SharedLock  # noqa: F401
