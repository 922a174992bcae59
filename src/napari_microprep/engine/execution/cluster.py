"""Find, or connect to, a dask.distributed cluster."""

from __future__ import annotations

import sys
from contextvars import ContextVar
from typing import Any

from napari_microprep.engine.execution.job import current_job, inform

SECONDS_TO_CONNECT = 10
works_for_worker: ContextVar[bool] = ContextVar("works_for_worker", default=False)
preparing_graph: ContextVar[bool] = ContextVar("preparing_graph", default=False)
"""Whether this is the task that prepares a raster for all other tasks of a dask array."""


class ClusterError(OSError):
    """The cluster cannot do any work, so there is no use in trying the next image."""


def connect(address: str) -> Any:
    """A client of the scheduler at `address`, to be closed by the caller."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("a cluster needs dask.distributed: pip install distributed") from None
    try:
        client = Client(address, timeout=SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"no dask scheduler answers at {address}: {error}") from None
    return client


def active_client() -> Any:
    """The job's client, else the default one. None on a worker, which uses its own threads."""
    job = current_job()
    if job is not None and job.client is not None:
        return job.client
    distributed = sys.modules.get("distributed")
    if distributed is None or not hasattr(distributed, "default_client") or on_worker():
        return None
    try:
        return distributed.default_client()
    except ValueError:
        return None


def client_for(label: str, count: int, *, worker_readable: bool) -> Any:
    """The client that is to run `count` tasks, if any. What a cluster cannot take is noted."""
    client = active_client()
    if client is not None and not worker_readable and count > 1:
        inform(f"“{label}” ran on this computer: its input is here, and not on the cluster")
    return client if worker_readable else None


def on_worker() -> bool:
    """Whether this is a task on a cluster's worker, or a thread that helps one."""
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, AttributeError, ValueError):
        return works_for_worker.get()
    return True
