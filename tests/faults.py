"""Commands that meet a fault at a chosen change to their store.

Run as a script, this imports sarflow once and forks a process for each command, so that many deaths cost little.
"""

import errno
import json
import os
import resource
import shlex
import signal
import subprocess
import sys
import time
import traceback
from itertools import count
from pathlib import Path

_CHANGES = ("os.mkdir", "os.rename", "os.link", "os.remove", "os.rmdir")


class Victims:
    """The other end of that script."""

    def __init__(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.server = subprocess.Popen([sys.executable, __file__], text=True, start_new_session=True, **pipes)

    def close(self):
        os.killpg(self.server.pid, signal.SIGKILL)
        self.server.communicate()

    def run(self, command, store, fault=None, at=0, copies=1):
        """Each copy's `status`, `out`, `err` and number of `changes`, once all have ended.

        The faults are `kill` (at change `at`), `full` and `read-only` (from there on), `limit` (no file
        over `at` bytes) and `meet` (each copy waits for the others before it commits a result).
        """
        order = {"command": command, "store": str(Path(store).absolute()), "fault": fault, "at": at}
        print(json.dumps(order | {"copies": copies, "folder": str(Path.cwd())}), file=self.server.stdin)
        self.server.stdin.flush()
        return json.loads(self.server.stdout.readline())


def _arm(store, fault, at, copies):
    """Returns the count of changes so far."""
    changes = count()

    def hook(event, arguments):
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if not (writes or event in _CHANGES) or not (path := str(arguments[0])).startswith(store):
            return
        if event == "os.mkdir" and Path(path).exists():
            return
        index = next(changes)
        if (
            fault == "meet"
            and event in ("os.link", "os.rename")
            and str(arguments[1]).endswith("manifest.json")
        ):
            _meet(Path(path).parent.name, copies)
        elif fault == "kill" and index == at:
            if writes:
                Path(path).write_bytes(b"torn")
            os.kill(os.getpid(), signal.SIGKILL)
        elif fault == "read-only" and index >= at:
            raise OSError(errno.EROFS, os.strerror(errno.EROFS), path)
        elif fault == "full" and index >= at and (writes or event == "os.mkdir"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), path)

    sys.addaudithook(hook)
    if fault == "limit":
        resource.setrlimit(resource.RLIMIT_FSIZE, (at, at))
    return changes


def _meet(name, copies):
    Path(f"met-{name}-{os.getpid()}").touch()
    deadline = time.monotonic() + 60
    while len(list(Path().glob(f"met-{name}-*"))) < copies and time.monotonic() < deadline:
        time.sleep(0.01)


def _victim(copy, command, store, fault, at, copies, folder):
    from sarflow.pipeline.cli import main

    os.chdir(folder)
    for number, kind in enumerate(("out", "err"), 1):
        os.dup2(os.open(f"victim-{copy}.{kind}", os.O_WRONLY | os.O_CREAT | os.O_TRUNC), number)
    sys.argv = ["sarflow", *shlex.split(command), "--store", store]
    changes, status = _arm(store, fault, at, copies), 99
    try:
        main()
    except SystemExit as leaving:
        status = leaving.code or 0
    except BaseException:
        traceback.print_exc()
    sys.stdout.flush()
    sys.stderr.flush()
    Path(f"victim-{copy}.changes").write_text(str(next(changes)))
    os._exit(status)


def _serve():
    import dask.array  # noqa: F401
    import xarray

    import sarflow.pipeline.commands.run
    import sarflow.pipeline.commands.sweep
    import sarflow.pipeline.report.run
    import sarflow.pipeline.report.sweep
    import sarflow.pipeline.sweeps.dispatch
    from sarflow.catalogs.sources import own_digest

    xarray.backends.list_engines()
    for name in ("pipeline.report.run", "pipeline.report.sweep", "pipeline.sweeps.trials", "stages.contract"):
        own_digest(f"sarflow.{name}")
    sarflow.pipeline.report.run.PAINTERS = ()
    sarflow.pipeline.report.sweep.sweep_report = lambda *_: "A page of one megabyte.".ljust(2**20)
    for line in sys.stdin:
        order, ends = json.loads(line), []
        children = [os.fork() or _victim(copy, **order) for copy in range(order["copies"])]
        for copy, child in enumerate(children):
            end = {"status": os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])}
            for kind in ("out", "err", "changes"):
                path = Path(order["folder"], f"victim-{copy}.{kind}")
                end[kind] = path.read_text() if path.exists() else None
                path.unlink(missing_ok=True)
            ends.append(end)
        print(json.dumps(ends), flush=True)


if __name__ == "__main__":
    _serve()
