import gc
import os
import tempfile
from contextlib import contextmanager, nullcontext
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from jwc._api import heterogeneity
from jwc._programs import compiling, row_program

SHARED = Path(__file__).parents[2] / "shared"

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# A run starts with no cache, and its workers and child processes share what each has compiled.
if "JWC_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jwc-tests-")
    os.environ["JWC_CACHE"] = _cache.name
# A worker that keeps to one core runs a tenth faster, since its threads do not interrupt the other workers.
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    _cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, [_cores[int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw")) % len(_cores)]])
jax.config.update("jax_num_cpu_devices", 2)
os.environ["MPLBACKEND"] = "Agg"
# The workers already use every core.
threadpool_limits(1, "blas")
# Tracing makes millions of objects that stay, and each full collection visits them all.
gc.set_threshold(500_000, 20, 100)


@pytest.fixture(autouse=True, scope="module")
def _room_to_compile():
    """The tests' own `jit`s would use up the memory mappings that Linux allows a process."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()


@contextmanager
def _optimisations():
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


def _optimised_for_kernels(step):
    def wrapped(function, static, *arguments):
        is_shared = function is row_program._program and static[0].name != "compiled"
        with _optimisations() if is_shared else nullcontext():
            return step(function, static, *arguments)

    return wrapped


# Most programs run on a few rows, and compile six times as fast with no optimisations and the older emitters. The laws'
# kernels, which all the tests share, keep their optimisations.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):
    _FLAGS = " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    _FLAGS += " --xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + _FLAGS
compiling._compile, compiling.key_of = map(_optimised_for_kernels, (compiling._compile, compiling.key_of))


@pytest.fixture
def optimised():
    """For a test of compiled code's last digits, or of many rows."""
    with _optimisations():
        yield


@pytest.fixture(scope="class")
def few_starts():
    """For a fit with classes, in a test that is not of the search for the highest peak."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(heterogeneity, "count_starts", lambda rows, cost: 6)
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
