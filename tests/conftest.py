import os
import shutil
import sysconfig
import tempfile
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Seeded, so that a failure in CI repeats on any machine. `make sweep` draws new examples.
_shared = {"deadline": None, "suppress_health_check": list(HealthCheck), "database": None}
settings.register_profile("quick", max_examples=60, derandomize=True, **_shared)
settings.register_profile("sweep", max_examples=1000, **_shared)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))

os.environ["PATH"] = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
# Tests keep out of the user's cache, and share one between runs and workers.
os.environ.setdefault("RCGC_CACHE_DIR", str(Path(__file__).parent.parent / "build" / "test-cache"))
# Most test molecules are so small that `auto` would leave them to PySCF.
os.environ["RCGC_STEP_ASIDE"] = "0"
os.environ.setdefault("PYSCF_TMPDIR", tempfile.gettempdir())


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("RCGC_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def set_rates(monkeypatch):
    from rcgc.engine.planning import rates

    return lambda **changes: monkeypatch.setattr(rates, "CPU", rates.CPU._replace(**changes))


@pytest.fixture
def fp32_for_any_size(set_rates):
    set_rates(shortest_single_build=0, class_kernel=0, class_kernel_by_order=0)


@pytest.fixture
def defaults(monkeypatch):
    """As users run: `auto` steps aside where PySCF is quicker."""
    monkeypatch.delenv("RCGC_STEP_ASIDE")


@pytest.fixture(scope="session")
def stand_in(tmp_path_factory):
    """The variables under which a new process finds the stand-in driver."""
    import stand_in_driver

    if not find_spec("pycuda"):
        if os.environ.get("CI"):
            pytest.fail("pycuda is missing; tools/install_pycuda.py builds it")
        pytest.skip("needs pycuda, which `make test` builds on Linux")
    return stand_in_driver.build(tmp_path_factory.mktemp("driver"))


@pytest.fixture(scope="session")
def gpu(request):
    """The variables for a real GPU if there is one, and else for the stand-in."""
    import stand_in_driver

    return {} if stand_in_driver.has_real_gpu() else request.getfixturevalue("stand_in")


@pytest.fixture(scope="session", params=["pycuda", "cuda-bindings"])
def binding(request, tmp_path_factory):
    """The variables under which a new process reaches the driver through each of these."""
    import stand_in_driver

    hidden = stand_in_driver.without_pycuda(tmp_path_factory.mktemp("binding"))
    return {"EXPECTED_BINDING": request.param} | ({} if request.param == "pycuda" else hidden)


def _lacking(item):
    """The further tools that a test needs and this machine lacks."""
    needed = {tool for mark in item.iter_markers("needs") for tool in mark.args}
    # nvcc and `cuda-host` both compile C++.
    if "cuda" in item.nodeid.lower() or {"stand_in", "gpu"} & set(item.fixturenames):
        needed.add("g++")
    if "clang" in item.name:
        needed.add("clang")
    return sorted(tool for tool in needed if not shutil.which(tool))


def pytest_runtest_setup(item):
    if lacking := _lacking(item):
        if os.environ.get("CI"):
            pytest.fail(f"CI must install {', '.join(lacking)}")
        pytest.skip(f"needs {', '.join(lacking)}")
