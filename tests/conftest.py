import contextlib
import os

import jax
import matplotlib
import pytest

matplotlib.use("agg")
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

NUMERICAL = ("test_reference.py", "test_derivatives.py", "test_global*.py")


def pytest_addoption(parser):
    parser.addoption(
        "--optimized", action="store_true", help="compile with XLA's optimizations, as users do"
    )


def pytest_configure(config):
    # Compiling is most of the suite's time. The variable is for the processes that tests start.
    quick = not config.getoption("--optimized")
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(int(quick))
    jax.config.update("jax_disable_most_optimizations", quick)


def pytest_itemcollected(item):
    if any(item.path.match(pattern) for pattern in NUMERICAL):
        item.add_marker(pytest.mark.numerical)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    yield
    jax.clear_caches()


@pytest.fixture
def jax_defaults():
    """JAX as a user finds it."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(False))
        stack.enter_context(jax.numpy_dtype_promotion("standard"))
        stack.enter_context(jax.numpy_rank_promotion("allow"))
        yield
