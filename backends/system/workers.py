"""The one pool of processes.

`multiprocessing` would fork a user's threads or run their script again. It and loky both refuse to
start inside a user's own pool, and both leave workers and their compilers behind after a kill.
"""

from __future__ import annotations

import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NoReturn, TypeVar

from rcgc.backends.system.resources import unbound, unbound_environment
from rcgc.backends.system.thread_pool import ThreadPool
from rcgc.dialects.errors import BackendError

T = TypeVar("T")
_SECONDS_BETWEEN_LOOKS = 0.1


class Workers:
    """A context manager. Functions, their arguments and their results must pickle."""

    def __init__(self, count: int, variables: Mapping[str, str] | None = None) -> None:
        self._count, self._variables = count, variables or {}
        self._idle: SimpleQueue[subprocess.Popen[bytes]] = SimpleQueue()

    def __enter__(self) -> Workers:
        with ExitStack() as stack:
            folder = tempfile.TemporaryDirectory(prefix="rcgc-", ignore_cleanup_errors=True)
            self.scratch = Path(stack.enter_context(folder))
            """The workers' temporary folder. It goes with them, however this process ends."""
            self._threads = stack.enter_context(ThreadPool(self._count))
            for _ in range(self._count):
                worker = self._start_worker()
                stack.callback(stop_group, worker)
                self._idle.put(worker)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _start_worker(self) -> subprocess.Popen[bytes]:
        search_path = os.pathsep.join(entry for entry in sys.path if isinstance(entry, str))
        variables = {"PYTHONPATH": search_path, "TMPDIR": str(self.scratch), **self._variables}
        with unbound():
            return subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(os.getpid()), str(self.scratch)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=unbound_environment() | variables,
                start_new_session=True,
            )

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """Waits for the result. Several threads may call at once."""
        request = pickle.dumps(partial(function, *arguments))
        worker = self._idle.get()
        assert worker.stdin is not None and worker.stdout is not None
        try:
            worker.stdin.write(request)
            worker.stdin.flush()
            result, error = pickle.load(worker.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            raise BackendError("a worker process has died") from None
        finally:
            self._idle.put(worker)
        if error is not None:
            raise error
        return result

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        return list(self._threads.map(partial(self.call, function), items))


def stop_group(leader: subprocess.Popen[bytes]) -> None:
    """Kills a process that has a session of its own, and all that it has started."""
    with suppress(ProcessLookupError):
        os.killpg(leader.pid, signal.SIGKILL)
    with suppress(BrokenPipeError), leader:
        pass


def end_with_parent(parent: int, scratch: Path) -> None:
    """For the leader of a session, whose parent may be killed before it can `stop_group`."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        _end_group(scratch)

    # A handler, and not SIG_IGN, which compilers would inherit.
    signal.signal(signal.SIGTERM, lambda *_: None)
    threading.Thread(target=watch, daemon=True).start()


def _end_group(scratch: Path) -> NoReturn:
    os.killpg(0, signal.SIGTERM)
    # A compiler may still add a file while the first pass removes the rest.
    for _ in range(3):
        shutil.rmtree(scratch, ignore_errors=True)
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    os.killpg(0, signal.SIGKILL)
    raise SystemExit


def _serve(parent: int, scratch: Path) -> None:
    end_with_parent(parent, scratch)
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    # What a plug-in prints must not be taken for an answer.
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    try:
        while True:
            function = pickle.load(sys.stdin.buffer)
            try:
                answer: Any = function(), None
            except Exception as error:
                answer = None, error
            answers.write(pickle.dumps(answer))
            answers.flush()
    except (EOFError, BrokenPipeError):
        _end_group(scratch)


if __name__ == "__main__":
    _serve(int(sys.argv[1]), Path(sys.argv[2]))
