"""The manual's listings are real, and its scripts run as written."""

import re
import shlex
import sys
from pathlib import Path

import pytest

from rcgc.commands.opt import main
from rcgc.passes.manager.registry import PASSES
from support import ROOT, call, run

COMMAND_AND_LISTING = r"```sh\n((?:(?!```).)*)```\n\n```(?:mlir|c|cuda|diff)\n(.*?)```"
EXAMPLES = [
    example
    for page in ("docs/recurrences.md", "docs/pass-by-pass.md", "docs/dialect.md")
    for example in re.findall(COMMAND_AND_LISTING, (ROOT / page).read_text(), re.DOTALL)
]


def assert_shown_in_order(shown, printed):
    lines = iter(" ".join(line.split()) for line in printed.splitlines())
    for line in shown:
        pattern = ".*".join(re.escape(part.strip()) for part in line.split("..."))
        assert any(re.fullmatch(pattern, each) for each in lines), line


@pytest.mark.parametrize(
    ("commands", "listing"), EXAMPLES, ids=[own.split()[-1] for own, _ in EXAMPLES]
)
def test_a_listing(commands, listing, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    *before, command = commands.splitlines()
    assert all(run("bash", "-c", line).returncode == 0 for line in before)
    flags, lines = shlex.split(command)[1:], listing.splitlines()
    after = call(main, capsys, *flags).stdout
    if lines[0][0] not in "+-":
        assert_shown_in_order(lines, after)
        return
    assert_shown_in_order([line[2:] for line in lines if line[0] == "+"], after)
    earlier = flags[-1].rpartition(",")[0]
    before = call(main, capsys, *flags[:-2], *["-p", earlier] * bool(earlier)).stdout
    assert_shown_in_order([line[2:] for line in lines if line[0] == "-"], before)
    with pytest.raises(AssertionError):
        assert_shown_in_order([line[2:] for line in lines if line[0] == "+"], before)


def test_every_pass_has_a_section():
    headings = " ".join(re.findall("^### .*", (ROOT / "docs/pass-by-pass.md").read_text(), re.M))
    assert set(PASSES) == set(re.findall("`(.*?)`", headings))


# These need a GPU, a cluster or an install. The tutorial's commands have a test of their own.
NEEDS_MORE = r"tools/gpu_check.py|mpiexec|pip install"
INDENTED_COMMANDS = r"\n\n( {4}(?:rcgc |rcgc-opt |RCGC_).*?)\n\n"
QUICK_PAGES = {"forces.md"}


def commands_of(page):
    blocks = re.findall(INDENTED_COMMANDS, page.read_text() + "\n", re.DOTALL)
    return [block for block in blocks if not re.search(NEEDS_MORE, block)]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.sweep] * (page.name not in QUICK_PAGES))
        for page in sorted(ROOT.glob("docs/*.md"))
        if commands_of(page)
    ],
)
def test_a_pages_commands(page, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    done = run("bash", "-euo", "pipefail", "-c", "\n".join(commands_of(page)), cwd=tmp_path)
    assert done.returncode == 0, done.stderr


def run_page(name, folder):
    text = (ROOT / "docs" / name).read_text()
    (folder / "examples").symlink_to(ROOT / "examples")
    script = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    done = run(sys.executable, "-c", script, cwd=folder, timeout=3000)
    assert script and done.returncode == 0, done.stderr
    return text, done.stdout


@pytest.mark.parametrize(
    "page", ["response.md", pytest.param("getting-started.md", marks=pytest.mark.sweep)]
)
def test_a_pages_script(page, tmp_path):
    run_page(page, tmp_path)


@pytest.mark.sweep
def test_the_study(tmp_path):
    text, printed = run_page("study.md", tmp_path)
    (shown,) = re.findall(r"```text\n(.*?)```", text, re.DOTALL)
    found, expected = ([*map(float, re.findall(r"-?\d[\d.]*", own))] for own in (printed, shown))
    assert found == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    "page", sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]), ids=lambda p: p.name
)
def test_links(page):
    for target in re.findall(r"\]\(([^)\s]*(?:\.md|\.py|#)[^)\s]*)\)", page.read_text()):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        headings = re.findall("^#+ (.*)", Path(path).read_text(), re.M)
        anchors = [re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in headings]
        assert not anchor or anchor in anchors, target
