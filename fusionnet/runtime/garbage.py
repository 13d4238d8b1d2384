"""The garbage collector's setting: for good in fusionnet's own processes, or for one run."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_ALLOCATIONS = 50_000


def collect_rarely() -> None:
    """Search for cycles less often: runs make few, and with numba loaded each search is slow."""
    gc.set_threshold(_ALLOCATIONS)


@contextmanager
def collecting_rarely() -> Iterator[None]:
    """Do `collect_rarely` within, unless the program already collects as rarely, or never."""
    before = gc.get_threshold()[0]
    if not 0 < before < _ALLOCATIONS:
        yield
        return
    collect_rarely()
    try:
        yield
    finally:
        gc.set_threshold(before)
