import os
import sysconfig
import tempfile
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
os.environ.setdefault("PYSCF_TMPDIR", tempfile.gettempdir())


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("RCGC_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"
