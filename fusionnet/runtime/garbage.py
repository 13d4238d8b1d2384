"""The garbage collector's setting for processes that are fusionnet's own."""

import atexit
import gc


def collect_rarely() -> None:
    """Search for cycles less often: runs make few, and with numba loaded each search is slow."""
    gc.set_threshold(50_000)
    # The searches with which Python ends would take longer than a short run.
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
