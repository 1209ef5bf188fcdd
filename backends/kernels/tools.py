"""Running external compilers."""

from __future__ import annotations

import ctypes
import os
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from rcgc.dialects.errors import BackendError


def find_compiler(variable: str, usual: Sequence[str], language: str) -> list[str]:
    """The command that an environment variable names, else the first usual one on the path."""
    if chosen := os.environ.get(variable, "").strip():
        try:
            program, *arguments = shlex.split(chosen)
        except ValueError as error:
            raise BackendError(f"cannot read {variable}={chosen!r}: {error}") from None
        if found := shutil.which(program):
            return [os.path.abspath(found), *arguments]
        raise BackendError(
            f"no {language} compiler: {variable} names {program!r}, which is missing"
        )
    for name in usual:
        if found := shutil.which(name):
            return [os.path.abspath(found)]
    raise BackendError(
        f"no {language} compiler: {usual[0]} was not found. Install one, or set {variable}"
    )


def open_library(path: Path) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise BackendError(f"cannot load a compiled kernel: {error}") from None


def run_tool(command: Sequence[str], folder: Path | None = None) -> str:
    """Everything that a tool prints, or an error with its first complaint."""
    try:
        done = subprocess.run(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise BackendError(f"cannot run {command[0]}: {error.strerror}") from None
    if done.returncode:
        lines = done.stdout.strip().splitlines() or [f"exit status {done.returncode}"]
        cause = next((line for line in lines if "error" in line or "fatal" in line), lines[-1])
        raise BackendError(f"{Path(command[0]).name} failed: {cause.strip()}")
    return done.stdout
