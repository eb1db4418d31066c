"""Refuse what would not fit in memory, before trying it."""

import os
from contextlib import suppress
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def limit() -> float:
    """Bytes that one request may take: half the memory of the machine or its container."""
    total = 16e9  # where the system does not tell
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            total = min(total, int(Path(path).read_text()))
    return total / 2


def require(size: float, what: str, cure: str) -> None:
    """Raise a ValueError if `what`, of `size` bytes, is over the limit."""
    if size > 1e8 and size > limit():
        raise ValueError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and the limit is "
            f"{limit() / 1e9:,.1f} GB (half of this machine's). {cure}"
        )
