"""What a Dask cluster needs beyond `submit`."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from distributed import Client, WorkerPlugin

from pandapower_cc.study.batch.delivery import Parcel, forget, unpack


class _Delivery(WorkerPlugin):
    """Dask gives a plugin to every worker once, also to those that join or restart later."""

    def __init__(self, parcel: Parcel) -> None:
        self._parcel = parcel

    def setup(self, worker: Any) -> None:
        unpack(self._parcel)

    def teardown(self, worker: Any) -> None:
        forget(self._parcel.digest)


@contextmanager
def delivered(given: Any, parcel: Parcel) -> Iterator[tuple[Any, int]]:
    """The executor of a client, and the threads behind it. `given` may be either."""
    client = given if isinstance(given, Client) else given._client
    name = f"pandapower_cc-{uuid.uuid4()}"
    client.register_plugin(_Delivery(parcel), name)
    try:
        executor = client.get_executor(pure=False) if given is client else given
        yield executor, max(sum(client.nthreads().values()), 4)
    finally:
        if client.status == "running":
            client.unregister_worker_plugin(name)
