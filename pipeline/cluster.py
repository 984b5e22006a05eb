"""Starting a local Dask cluster, joining another, and checking that its workers can do the work."""

import logging
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

import sarflow
from sarflow.pipeline.progress import Progress
from sarflow.pipeline.store import Store
from sarflow.stages.errors import InputError

_CONNECT_SECONDS = 8
# One thread a worker, and a heap that is not handed back after every FFT, which would cost a third of the speed.
WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": 1,
    "OPENBLAS_NUM_THREADS": 1,
    "MKL_NUM_THREADS": 1,
    "NUMBA_NUM_THREADS": 1,
    "MALLOC_TRIM_THRESHOLD_": 2**26,
    "MALLOC_MMAP_THRESHOLD_": 2**24,
}


@contextmanager
def start_local(workers: int | None, memory_limit: int | None) -> Iterator[Client]:
    """One process a worker, with everything, the dashboard too, bound to loopback."""
    with (
        dask.config.set({"distributed.nanny.pre-spawn-environ": WORKER_ENVIRONMENT}),
        LocalCluster(
            n_workers=workers or CPU_COUNT,
            threads_per_worker=1,
            memory_limit=memory_limit or "auto",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def connect(address: str) -> Iterator[Client]:
    """Join a running scheduler. TLS certificates come from Dask's own configuration."""
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"--scheduler {address}: the scheduler cannot be reached ({str(error).strip()[:200]}). Check that it "
            "runs at this address and, for tls://, that Dask's configuration names the certificates."
        ) from None
    with client:
        yield client


def check_workers(client: Client, progress: Progress) -> None:
    """Wait for a first worker, and refuse a cluster that has another sarflow."""

    def version() -> str:  # nested, so that it is sent whole and runs where sarflow is missing
        try:
            return __import__("sarflow").__version__
        except ImportError:
            return "none"

    with suppress(KeyError):
        progress.message(f"Dask dashboard: {client.dashboard_link}")
    if not client.nthreads():
        progress.message("Waiting for a worker to join the cluster.")
        client.wait_for_workers(1)
    versions = {"the scheduler": client.run_on_scheduler(version)}
    versions |= {
        f"the worker {name}": found for name, found in client.run(version, on_error="ignore").items()
    }
    for machine, found in versions.items():
        if found != sarflow.__version__:
            raise InputError(
                f"{machine} has another sarflow version ({found}) than this machine ({sarflow.__version__}). "
                "Install the same version everywhere, and restart the cluster."
            )


def check_store(client: Client, store: Store) -> None:
    """Refuse a cluster whose workers do not see the store that this process sees."""
    name = f"{uuid.uuid4().hex[:12]}.probe"
    store.create()
    store.write("leases", name, content=name.encode())
    try:
        answers: dict[str, Any] = client.run(_sees, store.location, name, on_error="ignore")
    finally:
        store.fs.rm_file(store.url("leases", name))
    if blind := [worker for worker, sees in answers.items() if not sees]:
        raise InputError(
            f"the worker {blind[0]} cannot reach the store {store.location}. Give --store a folder that every "
            "machine mounts at that path, or an object store such as s3://bucket/folder. (A sweep needs neither.)"
        )


def _sees(location: str, name: str) -> bool:
    try:
        return Store(location).read("leases", name) == name.encode()
    except (InputError, OSError):
        return False
