"""Limits, set well above real use, past which a job is refused at once."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from effectflow.schemas.errors import InputError

MAX_COLUMNS = 20_000
MAX_LEVELS = 5_000
MAX_MAGNITUDE = 1e100  # squares of larger numbers would overflow
MAX_DRAWS = 1_000_000
MAX_STUDY_BYTES = 1_000_000
MAX_STUDY_DEPTH = 20
MAX_STUDY_VALUES = 100_000

IN_PARTITIONS = (
    "For ate, iv, dose or your own design, Parquet files can be read with partitioned: true."
)
ALWAYS_FITS = 64_000_000
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
# For each version of Linux's control groups: its folder, its limit, and what can't be reclaimed.
_GROUP_FILES = {
    "": ("", "memory.max", ("anon", "shmem")),
    "memory": ("memory", "memory.limit_in_bytes", ("total_rss", "total_shmem")),
}


def free_memory() -> int:
    """The bytes that this process can still take: on its machine, in its container, and under
    its own limits, such as that of `ulimit -v`."""
    import psutil

    process = psutil.Process()
    limits = (*_free_in_groups(process.memory_info().rss), *_free_in_process(process))
    return max(min(psutil.virtual_memory().available, *limits, 2**63), 0)


def _free_in_process(process: Any) -> Iterator[int]:
    with suppress(ImportError):  # Windows has no such limits
        import resource

        used = process.memory_info()
        taken = {resource.RLIMIT_AS: used.vms, resource.RLIMIT_DATA: getattr(used, "data", 0)}
        for kind, size in taken.items():
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - size


def _free_in_groups(own_size: int) -> Iterator[int]:
    """What is left in the process's control group, and in each that holds it."""
    lines = _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.is_file() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        for kind in _GROUP_FILES.keys() & controllers.split(","):
            root, limit_file, counters = _GROUP_FILES[kind]
            own = Path(path.lstrip("/"))
            for folder in (_GROUPS / root / part for part in (own, *own.parents)):
                with suppress(OSError, ValueError):  # not visible from here, or no limit
                    limit = int((folder / limit_file).read_text())
                    yield limit - max(own_size, _in_use(folder, counters))


def _in_use(group: Path, counters: tuple[str, ...]) -> int:
    with suppress(OSError):
        pairs = (line.split() for line in (group / "memory.stat").read_text().splitlines())
        return sum(int(value) for name, value in pairs if name in counters)
    return 0


@contextmanager
def within_memory(job: str) -> Iterator[None]:
    """Refuse a job that runs out of memory though it was expected to fit."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "start new thread" not in str(error):
            raise
        raise InputError(
            f"{job} needs more memory than this process may use. Use fewer rows or columns, or "
            f"raise the limit. {IN_PARTITIONS}"
        ) from None


def require_memory(size: float, job: str, remedy: str) -> None:
    """Refuse a job that needs more bytes than are free."""
    if size > ALWAYS_FITS and size > (free := free_memory()):
        raise InputError(
            f"{job} needs about {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            f"free. {remedy}"
        )
