import pytest

from rcgc.commands import main, opt
from rcgc.passes.analyses.axis_rules import PLUGIN_RULES
from rcgc.passes.manager import plugins
from support import call


@pytest.fixture(autouse=True)
def isolated(monkeypatch, tmp_path):
    monkeypatch.setattr(plugins, "_registered", {})
    monkeypatch.setattr(plugins, "_loaded_sources", {})
    monkeypatch.chdir(tmp_path)
    yield
    PLUGIN_RULES.clear()


@pytest.fixture
def rcgc_opt(capsys):
    return lambda *arguments: call(opt.main, capsys, *arguments)


@pytest.fixture
def command(capsys):
    return lambda *arguments: call(main.main, capsys, *arguments)
