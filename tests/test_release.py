"""What was written against the first release, or by it, still works."""

from importlib import import_module

import pytest

from support import ROOT

STORED = ROOT / "tests/stored/version1"
NAMES = {module: names for module, *names in map(str.split, (STORED / "names.txt").open())}


@pytest.mark.parametrize("module", NAMES)
def test_import_paths(module):
    loaded = import_module(module)
    assert [name for name in NAMES[module] if not hasattr(loaded, name)] == []
