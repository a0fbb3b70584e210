"""How much more memory this process may take."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

# Versions 2 and 1 of Linux's control groups: the folder, the limit, the use, and what of it can be freed.
_GROUPS = {
    "": (".", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


class Room(NamedTuple):
    """A limit on addresses holds for each process alone. Any other is shared with the workers."""

    free_bytes: float
    where: str
    of_addresses: bool = False


def rooms() -> list[Room]:
    found = [Room(psutil.virtual_memory().available, "on this machine")]
    found += [Room(free, "under the limit of this container or job") for free in free_in_control_groups()]
    process = psutil.Process()
    if hasattr(process, "rlimit"):  # Linux and FreeBSD; macOS does not enforce these
        used = process.memory_info()
        for limit, taken, name in (
            (psutil.RLIMIT_AS, used.vms, "address space (ulimit -v)"),
            (psutil.RLIMIT_DATA, used.data, "data (ulimit -d)"),
        ):
            if (most := process.rlimit(limit)[0]) != psutil.RLIM_INFINITY:
                found.append(Room(most - taken, f"under the limit on this process's {name}", True))
    return found


def free_in_control_groups(root: Path = Path("/")) -> Iterator[int]:
    """psutil sees the whole machine. A limit may be set on our own group, or on any above it."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controller, group in (line.split(":", 2) for line in memberships):
        if controller not in _GROUPS:
            continue
        mount, limit, used, cached = _GROUPS[controller]
        own = Path(group.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / mount / one for one in (own, *own.parents)):
            with suppress(OSError, ValueError):  # no such group is visible, or its limit is "max"
                free = int((folder / limit).read_text()) - int((folder / used).read_text())
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                yield free + int(counts.get(cached, 0))
