"""Dask's way to give something to every worker once, those that join later included."""

from distributed import Worker, WorkerPlugin

from jaxgde.runtime.workers import tasks
from jaxgde.runtime.workers.parcel import Parcel


class Delivery(WorkerPlugin):
    """Holds a parcel for as long as it is registered."""

    def __init__(self, parcel: Parcel) -> None:
        self.parcel, self.name = parcel, f"jaxgde-{parcel.key}"

    def setup(self, worker: Worker) -> None:
        tasks.delivered[self.parcel.key] = self.parcel

    def teardown(self, worker: Worker) -> None:
        tasks.forget(self.parcel.key)
