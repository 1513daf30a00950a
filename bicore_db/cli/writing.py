"""The name under which `filter.py` imports `cluster`."""

from bicore_db.cli.target import cluster as cluster
