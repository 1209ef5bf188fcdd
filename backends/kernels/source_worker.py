"""Further processes that generate sources. With many cores, one could not keep the compilers busy.

They are not `multiprocessing`'s, which would run a user's script again or fork its threads.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from queue import SimpleQueue

from rcgc.dialects.errors import BackendError


@contextmanager
def in_workers(generate: Callable[[str], str], count: int) -> Iterator[Callable[[str], str]]:
    """The same function, for several threads to call at once. `generate` must pickle."""
    idle: SimpleQueue[subprocess.Popen[bytes]] = SimpleQueue()
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}

    def ask(name: str) -> str:
        worker = idle.get()
        assert worker.stdin is not None and worker.stdout is not None
        try:
            worker.stdin.write(pickle.dumps((generate, name)))
            worker.stdin.flush()
            return str(pickle.load(worker.stdout))
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            raise BackendError(f"the process that was to generate {name} has ended") from None
        finally:
            idle.put(worker)

    with ExitStack() as stack:
        for _ in range(count):
            pipe, command = subprocess.PIPE, [sys.executable, "-P", "-m", __name__]
            worker = subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment
            )
            stack.enter_context(worker)
            stack.callback(worker.kill)
            idle.put(worker)
        yield ask


if __name__ == "__main__":
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        function, wanted = pickle.load(sys.stdin.buffer)
        pickle.dump(function(wanted), sys.stdout.buffer)
        sys.stdout.buffer.flush()
