"""Real `dask scheduler` and `dask worker` processes, on free loopback ports."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
from distributed import Client, Security

DEPLOY = Path(__file__).parents[1] / "deploy"
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]


def wait_for(condition, seconds=90):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s in vain"
        time.sleep(0.05)
    return value


def make_certificates(folder):
    subprocess.run([DEPLOY / "hosts/certificates.sh", folder], check=True, capture_output=True)
    return folder


def client_security(folder):
    files = {"tls_ca_file": "ca.pem", "tls_client_cert": "client.pem", "tls_client_key": "client.key"}
    return Security(require_encryption=True, **{key: str(folder / name) for key, name in files.items()})


def family(process):
    parent = psutil.Process(process.pid)
    return [parent, *parent.children(recursive=True)]


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def listening_hosts(processes):
    sockets = [each for process in processes for each in process.net_connections()]
    return {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}


class Processes:
    """Starts commands, each in a process group of its own, and ends those groups."""

    def __init__(self, folder):
        self.folder, self.started = folder, []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.started:
            self.kill(process)

    def start(self, *command, cwd=None, **environment):
        """Its standard output and error go to the file `process.log`."""
        log = self.folder / f"process-{len(self.started)}.log"
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        defaults = {"PATH": path, "DASK_TEMPORARY_DIRECTORY": self.folder}
        with log.open("w") as stream:
            process = subprocess.Popen(
                list(map(str, command)),
                cwd=cwd or self.folder,
                env=os.environ | {key: str(value) for key, value in (defaults | environment).items()},
                stdout=stream,
                stderr=stream,
                start_new_session=True,
                # Tests that a shell runs in the background would hand on its deafness to Ctrl-C.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )
        process.log = log
        self.started.append(process)
        return process

    def kill(self, process):
        if process.returncode is None:  # once it is reaped, its id may be another's
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


class Cluster(Processes):
    """With `certificates`, it speaks TLS and is started by the scripts in deploy/hosts."""

    def __init__(self, folder, certificates=None, **scheduler_environment):
        super().__init__(folder)
        self.certificates, self.scheduler_environment, self.client = certificates, scheduler_environment, None

    def __enter__(self):
        contact = self.folder / "scheduler.json"
        command = ["dask", "scheduler", *LOOPBACK]
        if self.certificates:
            command = [DEPLOY / "hosts/scheduler.sh", self.certificates, "--dashboard-address", "127.0.0.1:0"]
        options = ["--port", 0, "--no-dashboard", "--scheduler-file", contact]
        self.scheduler = self.start(*command, *options, **self.scheduler_environment)

        def address():
            assert self.scheduler.poll() is None, self.scheduler.log.read_text()
            with suppress(OSError, ValueError):
                return json.loads(contact.read_text())["address"]

        try:
            self.address = wait_for(address)
            security = self.certificates and client_security(self.certificates)
            self.client = Client(self.address, security=security, set_as_default=False, timeout=10)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        try:
            if self.client:
                self.client.close()
        finally:
            super().__exit__()

    def add_worker(self, *options, **environment):
        command = ["dask", "worker", self.address, *LOOPBACK, "--nthreads", 1]
        if self.certificates:
            command = [DEPLOY / "hosts/worker.sh", self.certificates, self.address, "--nworkers", 1]
        name = f"worker-{len(self.started)}"
        worker = self.start(*command, "--no-dashboard", "--name", name, *options, **environment)
        worker.name = name
        wait_for(lambda: worker.poll() is not None or name in self.worker_names())
        assert worker.poll() is None, worker.log.read_text()
        return worker

    def remove_worker(self, worker):
        self.kill(worker)
        wait_for(lambda: worker.name not in self.worker_names())

    def worker_names(self):
        return [each["name"] for each in self.client.scheduler_info(n_workers=-1)["workers"].values()]
