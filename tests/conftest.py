import gc
import os

import pytest

import ecojax  # noqa: F401  (turns on float64 before any test imports JAX)

# Tracing makes many objects and little garbage.
gc.set_threshold(200_000)


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.name != "test_every_verb.py")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """Tests share compiled code with one another, and leave the user's cache alone."""
    import jax

    folder = tmp_path_factory.getbasetemp()
    folder = str((folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "compiled")
    folder = os.environ.get("ECOJAX_TEST_CACHE", folder)
    os.environ["ECOJAX_CACHE"] = os.path.join(folder, "ecojax")
    # For what the tests compile with their own jit.
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture(autouse=True)
def _small_sweeps_like_large_ones(monkeypatch):
    """So that a few members test the search that many would share."""
    monkeypatch.setattr("ecojax.ensembles.warm_start.FEW_MEMBERS", 0)


@pytest.fixture
def few_fresh_members(monkeypatch):
    """Trying a robust schedule on all of them can take longer than finding it."""
    monkeypatch.setattr("ecojax.ensembles.robust._FRESH_MEMBERS", 64)
