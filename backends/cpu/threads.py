"""Running the driver's jobs on several threads."""

from __future__ import annotations

import sys
from concurrent.futures import ThreadPoolExecutor, wait
from ctypes import byref
from typing import Any

import numpy as np

from rcgc.backends.cpu.structures import Job, address_of, check_memory
from rcgc.dialects.errors import BackendError

_QUIET_SECONDS = 5.0


def run_jobs(calls: list[tuple[Any, Job]], by_thread: np.ndarray, show_progress: bool) -> None:
    """One thread for each row of `by_thread`, which is that thread's own."""
    jobs = [job for _, job in calls]
    # A thread that has finished one job starts the next, which adds to the same matrices.
    for job in jobs[1:]:
        job.locks = jobs[0].locks

    def work(own: np.ndarray) -> None:
        for entry, job in calls:
            check_memory(job.batch_count and entry(byref(job), address_of(own)))

    # The calling thread only waits, so it can show progress and take Ctrl-C.
    with ThreadPoolExecutor(len(by_thread)) as pool:
        try:
            running = [pool.submit(work, own) for own in by_thread]
            if show_progress and wait(running, _QUIET_SECONDS).not_done:
                _show_progress(jobs, running)
            for thread in running:
                thread.result()
        except RuntimeError as error:
            raise BackendError(f"cannot run {len(by_thread)} threads: {error}") from None
        finally:
            for job in jobs:
                job.cancelled = 1


def _show_progress(jobs: list[Job], running: list[Any]) -> None:
    if sys.stderr is None or not sys.stderr.isatty():
        return
    from tqdm import tqdm

    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    with tqdm(total=len(jobs), desc="Integrals", bar_format=layout, leave=False) as bar:
        while wait(running, 0.5).not_done:
            bar.update(sum(min(1, job.next_task / max(1, job.task_count)) for job in jobs) - bar.n)
