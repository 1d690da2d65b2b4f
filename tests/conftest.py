import gc
import os

import pytest

import ecojax  # noqa: F401  (turns on float64 before any test imports JAX)

import jax  # isort: skip

from ecojax.runtime.xla import compiler_options_for_the_cpu  # isort: skip

# Tests spend most of their time compiling, and LLVM's optimiser takes a third of that. What they compile with their own
# jit also gets the options that ecojax gives its kernels on this version of JAX.
if not os.environ.get("ECOJAX_TEST_OPTIMISED"):
    _options = compiler_options_for_the_cpu(wide=False, draft=True) | {"xla_cpu_parallel_codegen_split_count": 1}
    os.environ["XLA_FLAGS"] = " ".join(
        [os.environ.get("XLA_FLAGS", ""), *(f"--{k}={v}".lower() for k, v in _options.items())]
    )

# The second stands in for a GPU.
jax.config.update("jax_num_cpu_devices", 2)
# Each worker would claim three quarters of a real one.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

# Tracing makes many objects and little garbage.
gc.set_threshold(200_000)


def pytest_configure(config):
    """The GPU's tests are in one file, which a single worker would take too long over."""
    if config.option.markexpr == "gpu" and config.option.dist == "loadfile":
        config.option.dist = "worksteal"


def pytest_ignore_collect(collection_path, config):
    """A machine with a GPU need not have what the other tests import, such as a browser's driver."""
    is_needless = config.option.markexpr == "gpu" and collection_path.name != "test_devices.py"
    return is_needless or None


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.name != "test_every_verb.py")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """Tests share compiled code with one another, and leave the user's cache alone."""
    folder = tmp_path_factory.getbasetemp()
    folder = str((folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "compiled")
    folder = os.environ.get("ECOJAX_TEST_CACHE", folder)
    os.environ["ECOJAX_CACHE"] = os.path.join(folder, "ecojax")
    # For what the tests, and the processes that they start, compile with their own jit.
    for option, value in dict(jax_compilation_cache_dir=folder, jax_persistent_cache_min_compile_time_secs=0.3).items():
        jax.config.update(option, value)
        os.environ[option.upper()] = str(value)


@pytest.fixture(params=["as few", "as many"])
def few_or_many(request, monkeypatch):
    """A small optimised sweep as it is, and then by the search that many members would share."""
    if request.param == "as many":
        monkeypatch.setattr("ecojax.ensembles.warm_start.FEW_MEMBERS", 0)


@pytest.fixture
def few_fresh_members(monkeypatch):
    """Trying a robust schedule on all of them can take longer than finding it."""
    monkeypatch.setattr("ecojax.ensembles.robust._FRESH_MEMBERS", 64)
