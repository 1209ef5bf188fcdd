"""An SCF starts on the kernels that are ready while others compile."""

import os
import threading
from contextlib import suppress
from pathlib import Path

import pytest

import rcgc
from rcgc.backends.cpu import builder
from rcgc.backends.kernels import backlog
from rcgc.backends.kernels.backlog import Backlog
from rcgc.backends.kernels.cache import KernelCache
from support import molecule

PATIENCE = 60


def children():
    found = set()
    for status in Path("/proc").glob("[0-9]*/status"):
        with suppress(OSError):
            found |= {status} if f"PPid:\t{os.getpid()}\n" in status.read_text() else set()
    return found


class GatedCompiler:
    """The entry `slow` compiles only once the gate is open."""

    def __init__(self):
        self.gate, self.reached, self.sources = threading.Event(), threading.Event(), []

    def __call__(self, source, folder):
        self.sources.append(source)
        if source == "SLOW":
            self.reached.set()
            assert self.gate.wait(PATIENCE)
        return source.encode()


@pytest.fixture
def cache(empty_cache):
    return KernelCache("cpu", [], ".so")


@pytest.fixture
def one_slot(monkeypatch):
    monkeypatch.setattr(backlog, "usable_cores", lambda: 0)


def test_one_entry_does_not_wait_for_another(cache):
    compiler = GatedCompiler()
    with Backlog(cache, str.upper, compiler) as queue:
        queue.put_first(["slow", "quick"])
        assert queue.wait_until({"quick"}.isdisjoint) == {"slow"}
        assert cache.find_all(["quick"])["quick"].read_text() == "QUICK"
        compiler.gate.set()
    assert cache.names() - {"lock"} == {"slow", "quick"}


def test_what_is_wanted_last_is_built_first(cache, one_slot):
    compiler = GatedCompiler()
    with Backlog(cache, str.upper, compiler) as queue:
        queue.put_first(["slow", "a", "b"])
        assert compiler.reached.wait(PATIENCE)
        queue.put_first(["slow", "c", "b"])
        compiler.gate.set()
    assert compiler.sources == ["SLOW", "C", "B", "A"]


def test_an_interrupt_drops_the_rest_and_leaves_nothing_running(cache, one_slot):
    compiler, before = GatedCompiler(), children()
    with pytest.raises(KeyboardInterrupt), Backlog(cache, str.upper, compiler) as queue:
        queue.put_first(["slow", "a", "b"])
        assert compiler.reached.wait(PATIENCE)
        assert children() > before
        threading.Thread(
            target=lambda: (queue.wait_until({"a"}.isdisjoint), compiler.gate.set())
        ).start()
        raise KeyboardInterrupt
    assert compiler.sources == ["SLOW"]
    assert children() <= before
    assert "rcgc-backlog" not in [thread.name for thread in threading.enumerate()]


def test_an_interrupt_does_not_wait_for_the_lock_of_another(cache):
    compiler = GatedCompiler()
    with (
        cache.locked(),
        pytest.raises(KeyboardInterrupt),
        Backlog(cache, str.upper, compiler) as queue,
    ):
        queue.put_first(["a"])
        raise KeyboardInterrupt
    assert compiler.sources == []


def compiler_that(action, tmp_path, monkeypatch):
    """It does this before it compiles the class (pp|ps), which no Schwarz bound needs."""
    script = tmp_path / "cc"
    script.write_text(
        f'#!/bin/sh\nif grep -qs "quartet: 1,1,1,0" kernel.c; then {action}; fi\nexec cc "$@" -O0\n'
    )
    script.chmod(0o755)
    monkeypatch.setenv("CC", str(script))
    monkeypatch.setattr("rcgc.backends.kernels.cache.usable_cores", lambda: 4)


def test_a_build_begins_before_its_last_kernel_is_ready(empty_cache, tmp_path, monkeypatch):
    begun, waves, run_jobs = tmp_path / "begun", [], builder.run_jobs
    wait = f"timeout {PATIENCE} sh -c 'until [ -e {begun} ]; do sleep 0.05; done' || exit 1"
    compiler_that(wait, tmp_path, monkeypatch)

    def run_wave(calls, *others):
        waves.append(calls[0][1].batch_count)
        run_jobs(calls, *others)
        begun.touch()

    monkeypatch.setattr(builder, "run_jobs", run_wave)
    mol = molecule(basis="sto-3g")
    energy = rcgc.accelerate(mol.RHF(), backend="cpu").set(max_cycle=0).kernel()
    assert energy == pytest.approx(mol.RHF().set(max_cycle=0).kernel(), abs=1e-10)
    assert len(waves) > 1


def test_a_compilers_error_reaches_the_user(empty_cache, tmp_path, monkeypatch):
    compiler_that("echo error: no luck; exit 1", tmp_path, monkeypatch)
    with pytest.raises(rcgc.Error, match="no luck"):
        rcgc.accelerate(molecule(basis="sto-3g").RHF(), backend="cpu").run()


def test_a_forked_child_does_not_wait_for_its_parents_threads(cache, monkeypatch):
    with Backlog(cache, str.upper, GatedCompiler()) as queue, monkeypatch.context() as child:
        assert queue.is_open
        child.setattr(os, "getpid", lambda: -1)
        assert not queue.is_open
