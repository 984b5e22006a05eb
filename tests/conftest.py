import json
import os
import shlex
from dataclasses import dataclass
from pathlib import Path

import numpy as np  # noqa: F401  (loads the BLAS library, so that its threads can be limited)
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from sarflow.pipeline.cli import main

# Two test processes share the cores, and small matrices gain nothing from threads.
threadpool_limits(1)
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of third-party and independently simulated echoes."""
    folder = os.environ.get("SARFLOW_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SARFLOW_DATA does not name the folder of reference echoes")
    return Path(folder).resolve()


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def computed(self):
        return [stage["name"] for stage in self.json["stages"] if stage["status"] == "computed"]

    def refuses(self, *words):
        """Exit status 2, and one message that holds these words."""
        assert self.status == 2, (self.status, self.out, self.err)
        assert self.err.count("error:") == 1 and "Traceback" not in self.err, self.err
        assert all(word in self.err for word in words), self.err
        return True


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty current folder, which the default store lands in."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SARFLOW_STORE", raising=False)
    return tmp_path


@pytest.fixture
def no_pictures(monkeypatch):
    """Reports without their pictures, which take most of a small run's time."""
    monkeypatch.setattr("sarflow.pipeline.report.run.PAINTERS", ())
    monkeypatch.setattr("sarflow.pipeline.report.run.LEADS", ())


@pytest.fixture
def cli(here, monkeypatch, capsys):
    """The command line, in this process. A string is split as a shell would; other arguments stay whole."""

    def call(command, *arguments):
        monkeypatch.setattr("sys.argv", ["sarflow", *shlex.split(command), *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as leaving:
            main()
        return Outcome(leaving.value.code or 0, *capsys.readouterr())

    return call
