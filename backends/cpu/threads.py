"""The one pool of threads, and running the driver's jobs on it."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, wait
from ctypes import byref
from functools import cache
from itertools import pairwise
from threading import get_ident
from typing import Any, TypeVar

import numpy as np

from rcgc.backends.cpu.blas_threads import keep_thread_serial
from rcgc.backends.cpu.structures import Job, address_of, check_memory
from rcgc.backends.system.resources import unbind_thread
from rcgc.backends.system.thread_pool import ThreadPool
from rcgc.dialects.errors import BackendError

T = TypeVar("T")
Item = TypeVar("Item")
MOST_THREADS = 4096
_QUIET_SECONDS = 5.0
_SHORTEST_SLICES_IN_A_SHARE = 32


@cache
def _pool() -> ThreadPool:
    """Its threads start as they are needed, and sleep between jobs."""
    return ThreadPool(MOST_THREADS, _prepare_thread)


def _prepare_thread() -> None:
    unbind_thread()
    keep_thread_serial()


# A child has its parent's record of the threads, but not the threads.
os.register_at_fork(after_in_child=_pool.cache_clear)


def on_threads(
    work: Callable[[int], T],
    threads: int,
    cancel: Callable[[], None],
    watch: Callable[[list[Future[T]]], None] | None = None,
) -> list[T]:
    """Runs `work` for each thread's number. The caller only waits, so it can take Ctrl-C.

    After an error or an interrupt, `cancel` must make the others return soon.
    """
    running: list[Future[T]] = []
    try:
        try:
            running.extend(_pool().submit(work, number) for number in range(threads))
        except RuntimeError as error:
            raise BackendError(f"cannot run {threads} threads: {error}") from None
        if watch is not None:
            watch(running)
        return [thread.result() for thread in running]
    finally:
        cancel()
        # The work reads memory that is the caller's.
        wait(running)


def parallel_map(function: Callable[[Item], T], items: Iterable[Item], threads: int) -> list[T]:
    """For functions that let go of the interpreter's lock. Items are begun in their order."""
    pending = list(enumerate(items))[::-1]
    if threads == 1 or len(pending) < 2:
        return [function(item) for _, item in reversed(pending)]
    results: list[Any] = [None] * len(pending)

    def work(_: int) -> None:
        while True:
            try:
                place, item = pending.pop()
            except IndexError:
                return
            results[place] = function(item)

    on_threads(work, min(threads, len(pending)), pending.clear)
    return results


def parallel_sum(
    function: Callable[[Item], np.ndarray], items: Iterable[Item], threads: int
) -> np.ndarray:
    """In FP64. Each thread keeps one running sum, however many items there are."""
    sums: dict[int, np.ndarray] = {}

    def add(item: Item) -> None:
        term, thread = function(item), get_ident()
        if thread in sums:
            sums[thread] += term
        else:
            sums[thread] = term.astype(float)

    parallel_map(add, items, threads)
    return np.asarray(sum(sums.values()))


def slices(count: int, length: int) -> list[slice]:
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


def shrinking_slices(length: int, threads: int) -> list[slice]:
    """Long ones first and short ones last, so that threads of unequal speed end together."""
    shortest = length if threads == 1 else length // (_SHORTEST_SLICES_IN_A_SHARE * threads)
    ends = [0]
    while left := length - ends[-1]:
        ends.append(ends[-1] + min(left, max(1, shortest, left // (2 * threads))))
    return [slice(*each) for each in pairwise(ends)]


def run_shared(entry: Any, job: Any, own_arrays: Sequence[Any]) -> None:
    """Threads that draw tasks from one native job, each with an array of its own or None."""

    def work(number: int) -> None:
        own = own_arrays[number]
        check_memory(entry(byref(job), None if own is None else address_of(own)))

    on_threads(work, len(own_arrays), lambda: setattr(job, "cancelled", 1))


def run_jobs(
    calls: list[tuple[Any, Job]], by_thread: np.ndarray, show_progress: bool, is_brief: bool = False
) -> None:
    """One thread for each row of `by_thread`, which is that thread's own.

    A brief job takes less time than waking a thread, and runs on the caller's.
    """
    jobs = [job for _, job in calls]
    # A thread that has finished one job starts the next, which adds to the same matrices.
    for job in jobs[1:]:
        job.locks = jobs[0].locks

    def work(number: int) -> None:
        for entry, job in calls:
            check_memory(job.batch_count and entry(byref(job), address_of(by_thread[number])))

    def cancel() -> None:
        for job in jobs:
            job.cancelled = 1

    def watch(running: list[Future[None]]) -> None:
        if show_progress and wait(running, _QUIET_SECONDS).not_done:
            _show_progress(jobs, running)

    if is_brief:
        work(0)
    else:
        on_threads(work, len(by_thread), cancel, watch)


def _show_progress(jobs: list[Job], running: list[Any]) -> None:
    if sys.stderr is None or not sys.stderr.isatty():
        return
    from tqdm import tqdm

    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    with tqdm(total=len(jobs), desc="Integrals", bar_format=layout, leave=False) as bar:
        while wait(running, 0.5).not_done:
            bar.update(sum(min(1, job.next_task / max(1, job.task_count)) for job in jobs) - bar.n)
