"""Moved to `util.progress`."""

from bicore_db.util.progress import show_in_notebook as listen  # noqa: F401
