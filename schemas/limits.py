"""Limits, set well above real use, past which a job is refused at once."""

from pathlib import Path

from effectflow.schemas.errors import InputError

MAX_COLUMNS = 20_000
MAX_LEVELS = 5_000
MAX_MAGNITUDE = 1e100  # squares of larger numbers would overflow
MAX_DRAWS = 1_000_000
MAX_STUDY_BYTES = 1_000_000
MAX_STUDY_DEPTH = 20
MAX_STUDY_VALUES = 100_000

ALWAYS_FITS = 64_000_000
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def free_memory() -> int:
    """The bytes that this process can still take, on its machine and in its container."""
    import psutil

    free = psutil.virtual_memory().available
    for path in map(Path, _CONTAINER_LIMITS):
        if path.is_file() and (limit := path.read_text().strip()).isdigit():
            free = min(free, int(limit) - psutil.Process().memory_info().rss)
    return max(free, 0)


def require_memory(size: float, job: str, remedy: str) -> None:
    """Refuse a job that needs more bytes than are free."""
    if size > ALWAYS_FITS and size > (free := free_memory()):
        raise InputError(
            f"{job} needs about {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            f"free. {remedy}"
        )
