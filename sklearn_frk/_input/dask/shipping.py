"""How a large value, such as a fitted model with its rows, reaches the tasks that use it."""

import pickle
from copy import copy
from typing import Any

from ..._utils.workers import slices

_INLINE_BYTES = 2**20
_MESSAGE_BYTES = 2**22  # one large message would stall the scheduler


def shipped(value: Any) -> Any:
    """Give a task's argument that stands for a value as it is now, whatever is fitted later."""
    from dask.delayed import delayed

    if (client := active_cluster()) is not None:
        import cloudpickle

        data = cloudpickle.dumps(value)
        if len(data) > _INLINE_BYTES:
            # Submitted, not scattered: scattered data die with their worker, as Dask drops spare
            # replicas, but the scheduler can run these tasks again.
            runs = slices(len(data), _MESSAGE_BYTES)
            parts = [client.submit(bytes, data[run], pure=False) for run in runs]
            return client.submit(_load, *parts, pure=False)
    return delayed(copy(value), traverse=False)


def active_cluster() -> Any:
    """The client that ``compute`` would use, if any."""
    from dask.base import get_scheduler

    try:
        client = getattr(get_scheduler(), "__self__", None)
    except RuntimeError:  # an asynchronous client, which is never used unasked
        return None
    return client if hasattr(client, "submit") else None


def _load(*parts: bytes) -> Any:
    return pickle.loads(b"".join(parts))
