"""Room for compiled code.

On a CPU a compiled fit takes hundreds of memory mappings. Linux allows a process about 65,000, and past that the
compiler crashes.
"""

import math
import time
from pathlib import Path

import jax

_FULL = 0.75
_INTERVAL = 5.0  # seconds: counting costs as much as a small fit, and little is compiled in this time
_last_look = -math.inf


def share_in_use() -> float:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return 0.0


def make_room() -> None:
    """Drop JAX's compiled programs if they have nearly used up the mappings. Those still needed compile again."""
    global _last_look
    if time.monotonic() > _last_look + _INTERVAL:
        if share_in_use() > _FULL:
            jax.clear_caches()
        _last_look = time.monotonic()
