import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jwc._regression.mappings import make_room

SHARED = Path(__file__).parents[2] / "shared"

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# Most of the time goes to compiling, so workers and child processes share what each has compiled.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jwc-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
# Unoptimised code compiles three times as fast. The benchmarks check the answers of the optimised code.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
jax.config.update("jax_num_cpu_devices", 2)
os.environ["MPLBACKEND"] = "Agg"
# Tracing makes millions of objects that stay, and each full collection visits them all.
gc.set_threshold(200_000)


@pytest.fixture(autouse=True)
def _room_to_compile():
    make_room()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the folder of reference tables and real data sets is not beside this checkout")
    return SHARED
