"""Runs the `// RUN:` lines of every file in the folder `filecheck`, as lit would."""

import re
import shlex
from pathlib import Path

import pytest

from support import run

FOLDER = Path(__file__).parent / "filecheck"


@pytest.mark.parametrize(
    "path", sorted(FOLDER.rglob("*.mlir")), ids=lambda path: str(path.relative_to(FOLDER))
)
def test_file(path):
    commands = re.findall(r"^// RUN: (.*)$", path.read_text(), re.MULTILINE)
    assert commands
    for command in commands:
        done = run("bash", "-o", "pipefail", "-c", command.replace("%s", shlex.quote(str(path))))
        assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
