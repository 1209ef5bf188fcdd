"""Compiling in the background, so that a job can start on the kernels that are ready.

A backlog only fills the cache. Whoever needs an entry waits for it here, and then fetches it as
usual. So an entry that fails is built again by that fetch, which reports the error.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar

from rcgc.backends.kernels.cache import Compile, Generate, KernelCache, generators, usable_cores
from rcgc.backends.kernels.source_worker import in_workers
from rcgc.dialects.errors import BackendError

# Between two looks at whether the backlog has been closed, while another process has the lock.
_PATIENCE = 0.1
_QUIET_SECONDS = 0.5

open_job: ContextVar[ExitStack | None] = ContextVar("open_job", default=None)
"""Where a backlog that is made now must be entered, so that it ends with the job."""


@contextmanager
def compiling_in_background() -> Iterator[None]:
    """Afterwards all that was asked for is compiled, or on an error dropped, and nothing runs."""
    with ExitStack() as backlogs:
        backlogs.callback(open_job.reset, open_job.set(backlogs))
        yield


class Backlog:
    """Other processes generate its sources, since here they would hold the interpreter's lock."""

    def __init__(self, cache: KernelCache, generate: Generate, build: Compile) -> None:
        self._cache, self._generate, self._build = cache, generate, build
        self._waiting: list[str] = []
        self._running: set[str] = set()
        self._finished, self._is_closed, self._process = 0, False, os.getpid()
        self._changed = threading.Condition()
        # One of them is usually waiting for its source.
        self._slots = usable_cores() + 1
        self._server = threading.Thread(target=self._serve, name="rcgc-backlog")

    def __enter__(self) -> Backlog:
        self._server.start()
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if self.is_open:
            try:
                self.wait_until(lambda pending: error is not None or not pending)
            finally:
                self._close()
        self._server.join()

    @property
    def is_open(self) -> bool:
        """A forked child has this object, but not its threads."""
        return not self._is_closed and self._process == os.getpid()

    @property
    def pending(self) -> set[str]:
        """The names that are still to be built."""
        with self._changed:
            return {*self._waiting, *self._running}

    def put_first(self, names: Sequence[str]) -> None:
        with self._changed:
            if not self._is_closed:
                ordered = dict.fromkeys([*names, *self._waiting])
                self._waiting = [name for name in ordered if name not in self._running]
                self._changed.notify_all()

    def wait_until(self, is_enough: Callable[[set[str]], bool]) -> set[str]:
        """`is_enough` sees the pending names. They are also the result."""
        from tqdm import tqdm

        is_hidden = sys.stderr is None or not sys.stderr.isatty()
        look = {"unit": "kernel", "delay": _QUIET_SECONDS, "leave": False, "disable": is_hidden}
        with self._changed, tqdm(desc="Compiling kernels", initial=self._finished, **look) as bar:
            while not is_enough(pending := self.pending) and pending:
                bar.total = self._finished + len(pending)
                bar.update(self._finished - bar.n)
                self._changed.wait()
            return pending

    def _close(self) -> None:
        with self._changed:
            self._is_closed, self._waiting = True, []
            self._changed.notify_all()

    def _serve(self) -> None:
        from filelock import Timeout

        try:
            with suppress(BackendError, OSError, RuntimeError), ExitStack() as stack:
                workers = max(1, generators(len(self._first_names())))
                source_of = stack.enter_context(in_workers(self._generate, workers))
                pool = stack.enter_context(ThreadPoolExecutor(self._slots))
                while self._first_names():
                    with suppress(Timeout), self._cache.locked(_PATIENCE):
                        while name := self._take():
                            pool.submit(self._compile, name, source_of)
        finally:
            self._running.clear()
            self._close()

    def _first_names(self) -> list[str]:
        """Waits for some. There are none once it is closed."""
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._is_closed)
            return list(self._waiting)

    def _take(self) -> str | None:
        """The next name, as soon as a slot is free. None when all is done."""
        with self._changed:
            while self._running and (not self._waiting or len(self._running) >= self._slots):
                self._changed.wait()
            if not self._waiting:
                return None
            self._running.add(name := self._waiting.pop(0))
            return name

    def _compile(self, name: str, source_of: Generate) -> None:
        try:
            if not self._cache.find_all([name]):
                self._cache.add(name, source_of(name), self._build)
        except (BackendError, OSError):
            # The others would most likely fail too.
            self._close()
        finally:
            with self._changed:
                self._running.discard(name)
                self._finished += 1
                self._changed.notify_all()
