import os
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FOLDERS = ("stages", "catalogs", "pipeline")


def test_every_package_is_listed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {path.parent.relative_to(ROOT) for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")}
    assert set(listed) == {"sarflow", *(".".join(["sarflow", *path.parts]) for path in found)}


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built by way of the source distribution, from a copy that has no symbolic links."""
    source = tmp_path_factory.mktemp("source")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    for folder in (*FOLDERS, "deploy"):
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__", *FOLDERS)
        )
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation"], cwd=source, check=True, capture_output=True
    )
    return next((source / "dist").glob("*.whl"))


def test_the_wheel_holds_every_file_and_runs_beside_a_users_pipeline_module(wheel, tmp_path):
    files = [
        path
        for folder in FOLDERS
        for path in (ROOT / folder).rglob("*")
        if path.suffix in (".py", ".toml", ".html")
    ]
    with zipfile.ZipFile(wheel) as archive:
        assert {f"sarflow/{path.relative_to(ROOT).as_posix()}" for path in files} <= set(archive.namelist())
        archive.extractall(tmp_path / "site")
    (tmp_path / "pipeline.py").write_text("raise SystemExit('the wrong pipeline')")
    code = (
        "import sarflow; sarflow.run('accelerating-mover', until='radar'); print(sarflow.pipeline.__file__)"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.stdout.startswith(str(tmp_path / "site")), done.stderr
