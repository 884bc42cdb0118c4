import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jdiff.runtime import compiling

# The command's cache of compiled programs must not reach into the user's home.
os.environ.setdefault("JDIFF_CACHE", "")
# Test workers and the processes that they start share compiled programs, and each keeps to one core.
CACHE = str(Path(__file__).parents[1] / ".pytest_cache/jax")
for name, value in (
    ("jax_compilation_cache_dir", CACHE),
    ("jax_persistent_cache_min_compile_time_secs", 0.2),
):
    os.environ[name.upper()] = str(value)
    jax.config.update(name, value)
# Most of what the tests compile runs once, so it is compiled in haste. XLA aborts on a flag that it does not know.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
if not os.environ.get("HASTE"):
    # jdiff's own programs are compiled as they are for users.
    compiling._QUICKER |= {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("PJRT_NPROC", "1")

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data_folder():
    if "JDIFF_DATA" not in os.environ:
        pytest.skip("needs the real series: set JDIFF_DATA to their folder")
    return Path(os.environ["JDIFF_DATA"])
