import gc
import os
import tempfile
from contextlib import contextmanager
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from jwc._programs import compiling

SHARED = Path(__file__).parents[2] / "shared"

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# A run starts with no cache, and its workers and child processes share what each has compiled.
if "JWC_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jwc-tests-")
    os.environ["JWC_CACHE"] = _cache.name
jax.config.update("jax_num_cpu_devices", 2)
os.environ["MPLBACKEND"] = "Agg"
# The workers already use every core.
threadpool_limits(1, "blas")
# Tracing makes millions of objects that stay, and each full collection visits them all.
gc.set_threshold(200_000)


@pytest.fixture(autouse=True, scope="module")
def _room_to_compile():
    """The tests' own `jit`s would use up the memory mappings that Linux allows a process."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()


@contextmanager
def _optimisations(on):
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", not on)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def quick_jit(monkeypatch):
    """For a test of how jwc combines with JAX, and not of accuracy: its own `jit`s compile without optimisations.

    jwc's programs, which other tests share, are compiled as users get them.
    """
    for name in ("_compile", "key_of"):
        monkeypatch.setattr(compiling, name, _optimisations(True)(getattr(compiling, name)))
    with _optimisations(False):
        yield


@pytest.fixture
def quick_programs():
    """For a test that compiles many of jwc's programs for a few rows: they compile without optimisations."""
    with _optimisations(False):
        yield


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the folder of reference tables and real data sets is not beside this checkout")
    return SHARED
