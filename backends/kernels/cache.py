"""The disk cache of compiled kernels.

A folder is named after everything that shapes its kernels, and a file after its own checksum. So
a stale or damaged entry is never found, and is simply built again.
"""

from __future__ import annotations

import hashlib
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path

import platformdirs

from rcgc.backends.kernels.source_worker import in_workers
from rcgc.dialects.errors import BackendError
from rcgc.passes.manager.tables import all_pipelines

NAMED_PIPELINES = ("default", "paper")
# Generating a source takes a third as long as compiling it, and starting a process as several do.
_CORES_FOR_A_GENERATOR, _WORTH_A_PROCESS = 3, 5
_SOURCE_SUFFIXES = {".py", ".h", ".c", ".cuh", ".cu", ".cpp"}


def cache_root() -> Path:
    return Path(os.environ.get("RCGC_CACHE_DIR") or platformdirs.user_cache_dir("rcgc")).absolute()


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def source_checksum(folders: Iterable[Path]) -> str:
    parts = []
    for folder in folders:
        files = sorted(path for path in folder.rglob("*") if path.suffix in _SOURCE_SUFFIXES)
        parts += [f"{path.relative_to(folder)} {checksum(path.read_bytes())}" for path in files]
    return checksum("\n".join(parts).encode())


@cache
def compiler_identity() -> str:
    top = Path(__file__).resolve().parents[2]
    sources = source_checksum(top / name for name in ("dialects", "passes", "backends"))
    return f"{sources} xdsl {version('xdsl')}"


def uses_plugins(pipeline: str, target: str) -> bool:
    """Also checks the pipeline. The named ones need no xDSL for that."""
    if pipeline in NAMED_PIPELINES:
        return False
    from rcgc.passes.manager.pipelines import is_builtin, parse_passes

    passes = [each for own in all_pipelines(pipeline, target) for each in parse_passes(own, target)]
    return not all(map(is_builtin, passes))


def cache_folders() -> list[Path]:
    """Only rcgc's own: the root may hold other things."""
    candidates = sorted(cache_root().glob("*-*"))
    return [p for p in candidates if re.fullmatch(r"(cpu|cuda|cuda-host)-[0-9a-f]{32}", p.name)]


def clear_folder(folder: Path) -> None:
    """Waits for a build that is under way."""
    from filelock import FileLock

    with FileLock(folder / "lock"):
        shutil.rmtree(folder)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def generators(entries: int) -> int:
    """How many processes it takes to keep the compilers busy."""
    return min(usable_cores() // _CORES_FOR_A_GENERATOR, entries // _WORTH_A_PROCESS)


Generate = Callable[[str], str]
"""From an entry's name to its source."""
Compile = Callable[[str, Path], bytes]
"""From source, and an empty folder to work in, to a binary."""


class KernelCache:
    def __init__(self, label: str, identity: Iterable[str], suffix: str) -> None:
        key = checksum("\0".join([compiler_identity(), *identity]).encode())
        self.folder = cache_root() / f"{label}-{key}"
        self._suffix = suffix

    def _intact(self, name: str, candidates: list[Path]) -> Path | None:
        for path in candidates:
            try:
                if path.name == self._file_name(name, path.read_bytes()):
                    return path
            except OSError:
                continue
        return None

    def fetch(
        self, names: Sequence[str], generate: Generate, build: Compile, is_portable: bool = False
    ) -> dict[str, Path]:
        """The entries, of which those that are missing are built first, in this order.

        If `generate` is portable, other processes can run it.
        """
        found = self.find_all(names)
        if len(found) == len(names):
            return found
        try:
            # Another process may be building the same entries. Wait for it, then look again.
            with self.locked():
                found = self.find_all(names)
                missing = [name for name in names if name not in found]
                return found | self._build_all(missing, generate, build, is_portable)
        except OSError as error:
            raise BackendError(
                f"cannot write the kernel cache in {self.folder.parent}: {error.strerror or error}."
                " Set RCGC_CACHE_DIR to a folder with space that you can write to"
            ) from None

    @contextmanager
    def locked(self, seconds_to_wait: float = -1) -> Iterator[None]:
        """Entries are added only under this lock."""
        from filelock import FileLock

        cache_root().mkdir(mode=0o700, parents=True, exist_ok=True)
        self.folder.mkdir(mode=0o700, exist_ok=True)
        with FileLock(self.folder / "lock", seconds_to_wait):
            for abandoned in self.folder.glob("building-*"):
                shutil.rmtree(abandoned, ignore_errors=True)
            yield

    def _build_all(
        self, names: Sequence[str], generate: Generate, build: Compile, is_portable: bool
    ) -> dict[str, Path]:
        workers = generators(len(names))
        if not is_portable or workers < 2:
            return build_in_parallel(names, generate, lambda n, text: self.add(n, text, build))
        with in_workers(generate, workers) as ask:
            return build_in_parallel(names, str, lambda n, _: self.add(n, ask(n), build))

    def names(self) -> set[str]:
        try:
            return {file_name.partition(".")[0] for file_name in os.listdir(self.folder)}
        except OSError:
            return set()

    def find_all(self, names: Iterable[str]) -> dict[str, Path]:
        try:
            status, listing = self.folder.stat(), os.listdir(self.folder)
        except OSError:
            return {}
        # Its files are loaded as code.
        if status.st_uid != os.geteuid() or status.st_mode & 0o022:
            raise BackendError(
                f"other users can write to the kernel cache {self.folder}. "
                "Set RCGC_CACHE_DIR to a folder of your own"
            )
        candidates: dict[str, list[Path]] = {name: [] for name in names}
        for file_name in listing:
            if (name := file_name.partition(".")[0]) in candidates:
                candidates[name].append(self.folder / file_name)
        return {name: path for name, own in candidates.items() if (path := self._intact(name, own))}

    def _file_name(self, name: str, content: bytes) -> str:
        return f"{name}.{checksum(content)}{self._suffix}"

    def add(self, name: str, source: str, build: Compile) -> Path:
        with tempfile.TemporaryDirectory(dir=self.folder, prefix="building-") as scratch:
            content = build(source, Path(scratch))
            finished = Path(scratch) / "finished"
            finished.write_bytes(content)
            return finished.replace(self.folder / self._file_name(name, content))


def build_in_parallel(
    names: Sequence[str], generate: Generate, finish: Callable[[str, str], Path]
) -> dict[str, Path]:
    """Sources are generated in this thread while compilers run beside it."""
    from tqdm import tqdm

    futures: dict[str, Future[Path]] = {}
    hidden = not (names and sys.stderr is not None and sys.stderr.isatty())
    pool = ThreadPoolExecutor(usable_cores())
    with tqdm(total=len(names), desc="Compiling kernels", unit="kernel", disable=hidden) as bar:
        try:
            for name in names:
                futures[name] = pool.submit(finish, name, generate(name))
                futures[name].add_done_callback(lambda _: bar.update())
                for future in futures.values():
                    if future.done():
                        future.result()
            return {name: future.result() for name, future in futures.items()}
        finally:
            pool.shutdown(cancel_futures=True)
