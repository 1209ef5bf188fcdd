"""Turning failures into one line and an exit status."""

from __future__ import annotations

import argparse
import os
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any, NoReturn

from rcgc.dialects.errors import Error

_PAUSE_SECONDS = 3.0


class OneLineParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {one_line(message)} (see --help)\n")


def one_line(text: object) -> str:
    """Control characters from a user's file or argument must not reach a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in " ".join(str(text).split()))


def run_guarded(program: str, action: Callable[[], int], show_traceback: bool = False) -> int:
    try:
        status = action()
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # The reader has left, as `head` does. Keep Python from complaining again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        _report(f"{program}: interrupted")
        return 130
    except Error as error:
        if show_traceback:
            traceback.print_exception(error)
        cause = str(error)
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except MemoryError:
        cause = "out of memory"
    except Exception:
        if _mpi_world() is not None:
            _report(traceback.format_exc())
        raise
    _report(f"{program}: error: {one_line(cause)}")
    return 1


def _mpi_world() -> Any:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1 else None


def _report(message: str) -> None:
    """Under MPI, one rank speaks and ends the job, since the others may be waiting for it."""
    world = _mpi_world()
    if world is not None and world.rank:
        # If the fault is everyone's, a lower rank ends the job during this pause.
        time.sleep(_PAUSE_SECONDS * (1 + world.rank / world.size))
    print(message, file=sys.stderr, flush=True)
    if world is not None:
        # The launcher needs a moment to forward that line.
        time.sleep(0.2)
        world.Abort(1)
