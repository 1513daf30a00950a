"""Find the Dask client in use, and raise a cluster's failures as ours."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import TYPE_CHECKING

from bicore_db.errors import ClusterError, translate_errors

if TYPE_CHECKING:
    from distributed import Client


def current_client() -> Client | None:
    """Return the `distributed.Client` in use, or None under a local scheduler."""
    from dask.base import get_scheduler

    return getattr(get_scheduler(), "__self__", None)


@contextmanager
def cluster_errors() -> Iterator[None]:
    """Raise a `ClusterError` if the cluster itself fails. What a task raises passes as it is."""
    failures: list[type[Exception]] = [CancelledError]
    if distributed := sys.modules.get("distributed"):
        failures += [
            distributed.KilledWorker,
            distributed.comm.CommClosedError,
            distributed.client.ClosedClientError,
        ]

    def translate(error: Exception) -> ClusterError:
        return ClusterError(
            f"the cluster failed: {error}",
            remedy="check that it is up; if workers lack memory, give them more or make "
            "partitions smaller",
        )

    with translate_errors(tuple(failures), translate):
        yield
