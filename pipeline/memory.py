"""How much memory this process may use."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

BLOCK_BYTES = 2**26  # of one block of a large array, unless the memory limit asks for less

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUP_ROOT = Path("/sys/fs/cgroup")


def machine_memory() -> int:
    """The machine's memory, or the limit of the container or batch job that this process runs in."""
    sizes = [int(psutil.virtual_memory().total)]
    for path in _limit_files():
        with suppress(OSError, ValueError):  # no such file, or "max"
            sizes.append(int(path.read_text()))
    return min(sizes)


def _limit_files() -> Iterator[Path]:
    """Of this process's cgroup and all above it, in versions 1 and 2: SLURM and systemd limit a parent."""
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        group = PurePosixPath(name.lstrip("/"))
        for each in (group, *group.parents):
            if not controllers:
                yield _GROUP_ROOT / each / "memory.max"
            elif "memory" in controllers.split(","):
                yield _GROUP_ROOT / "memory" / each / "memory.limit_in_bytes"
