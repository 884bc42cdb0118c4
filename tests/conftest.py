import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from tests import compiling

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
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("PJRT_NPROC", "1")

compiling.hasten()
# As in the command: tracing makes millions of objects, and few cycles.
gc.set_threshold(200_000, 20, 100)

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def optimised():
    """For a test whose own compiled loops run for longer than they take to compile."""
    with compiling.optimised():
        yield


@pytest.fixture(scope="session")
def data_folder():
    if not os.path.isdir(os.environ.get("JDIFF_DATA", "")):
        pytest.skip("needs the real series: set JDIFF_DATA to their folder")
    return Path(os.environ["JDIFF_DATA"])
