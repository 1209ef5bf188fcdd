"""A case: one kind of kernel of one class, under one pipeline, for one target."""

from __future__ import annotations

import contextlib
import io
import re
import shlex
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

from xdsl.dialects.builtin import ModuleOp

from rcgc.backends.kernels.store import emitter_for
from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.eri.quartets import Quartet, Side
from rcgc.dialects.errors import InputError
from rcgc.dialects.target import set_target
from rcgc.dialects.warps import ARCH_PATTERN, LEAST_CAP, MOST_REGISTERS
from rcgc.passes.analyses.shared_memory import USUAL_ARCH
from rcgc.passes.differentiate import DifferentiatePass
from rcgc.passes.lower_precision import LowerPrecisionPass
from rcgc.passes.manager.parsing import Pipeline, passes_for
from rcgc.passes.manager.pipelines import is_builtin, run_pipeline, textbook_module
from rcgc.passes.manager.tables import warn_if_tuned_for_another
from rcgc.workbench.kinds import CHECKED_KINDS, PLAIN, Kind

TARGETS = ("c", "cuda")


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """What passes say about kernels that the user did not ask for would bury the rest."""
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        yield


def target_named(name: str) -> str:
    if name not in (*TARGETS, "cpu"):
        raise InputError(f"target is cuda or c, not {name!r}")
    return "c" if name == "cpu" else name


@dataclass(frozen=True)
class Case:
    quartet: Quartet
    pipeline: Pipeline
    target: str
    kind: Kind = PLAIN
    arch: str = ""
    max_registers: int | None = None
    start: ModuleOp | None = None
    """IR that takes the place of the textbook form."""

    def __post_init__(self) -> None:
        """Only a GPU has an architecture and a cap, so that equal cases compare equal."""
        arch, cap = self.arch or USUAL_ARCH, self.max_registers
        if not isinstance(arch, str) or not re.fullmatch(ARCH_PATTERN, arch):
            raise InputError(f"an architecture is a GPU's, such as sm_80, not {arch!r}")
        if cap is not None and not (type(cap) is int and LEAST_CAP <= cap <= MOST_REGISTERS):
            raise InputError(f"max_registers is from {LEAST_CAP} to {MOST_REGISTERS}, not {cap!r}")
        is_cuda = target_named(self.target) == "cuda"
        object.__setattr__(self, "arch", arch if is_cuda else "")
        object.__setattr__(self, "max_registers", cap if is_cuda else None)

    @staticmethod
    def starting_from(module: ModuleOp, pipeline: str, target: str) -> Case:
        if len(kernels := kernels_in(module)) != 1:
            raise InputError(f"this takes IR with one recurrence.kernel, not {len(kernels)}")
        quartet, kind = Kind.of_class(kernels[0].kernel_class, kernels[0].spherical)
        return Case(quartet, pipeline, target, kind, start=module)

    @property
    def kernel_class(self) -> KernelClass:
        return self.kind.class_of(self.quartet)

    @property
    def momenta(self) -> str:
        return ",".join(map(str, self.quartet))

    def module(self) -> ModuleOp:
        """As the pipeline receives it."""
        if self.start is not None:
            module = self.start.clone()
        else:
            module = textbook_module(self.kernel_class, not self.kind.is_cartesian)
        set_target(module, self.target, self.arch, self.max_registers)
        return module

    def emitted(self) -> tuple[ModuleOp, str]:
        """The IR after the pipeline, and its source code. Nothing checks the numbers."""
        run_pipeline(module := self.module(), self.pipeline, self.target)
        return module, emitter_for(self.target)(module)

    @property
    def has_plugins(self) -> bool:
        return not all(map(is_builtin, passes_for(self.module(), self.pipeline, self.target)))

    def warn_of_its_table(self) -> None:
        if isinstance(self.pipeline, str):
            warn_if_tuned_for_another(self.pipeline, self.target, self.arch)

    def __str__(self) -> str:
        return f"the {self.kind} kernel of class {self.quartet.name}, for {self.target}"

    def replay(self, plugins: Iterable[str], numerics: str = "both") -> str:
        """The command that checks just this case."""
        words = ["rcgc-opt", f"--quartet={self.momenta}", f"--pass-pipeline={self.pipeline}"]
        words += [f"--load-pass-plugin={each}" for each in plugins]
        words += [f"--verify-numerics={numerics}", f"--kind={self.kind}", f"--target={self.target}"]
        words += [f"--arch={self.arch}"] * bool(self.arch)
        words += [f"--max-registers={self.max_registers}"] * bool(self.max_registers)
        return shlex.join(words)

    def on_targets(self) -> list[Case]:
        """This one first."""
        others = (replace(self, target=each) for each in TARGETS if each != self.target)
        return [self, *others]

    def of_all_kinds(self) -> Iterator[Case]:
        """The dear kinds get smaller classes. A pipeline that picks its own kind meets no other."""
        passes = passes_for(self.module(), self.pipeline, self.target)
        if any(isinstance(each, DifferentiatePass | LowerPrecisionPass) for each in passes):
            yield self
            return
        for kind, most in CHECKED_KINDS.items():
            # The HRR loses digits on the way to a higher second shell, so the engine never asks it.
            pairs = (sorted(self.quartet.pair(side), reverse=True) for side in Side)
            quartet = Quartet(*chain(*pairs)) if kind.is_single else self.quartet
            yield replace(self, kind=kind, quartet=_lowered(quartet, most))

    def relatives(self) -> list[Case]:
        """This case, and then all other kernels that its pipeline will meet."""
        every = (each for case in self.of_all_kinds() for each in case.on_targets())
        return [self, *(each for each in every if each != self)]


def _lowered(quartet: Quartet, most: int | None) -> Quartet:
    """To a sum of l of at most this. The highest shell stays for as long as it can."""
    momenta, highest = list(quartet), quartet.index(max(quartet))
    while most is not None and sum(momenta) > most:
        others = [place for place in (3, 1, 2, 0) if place != highest and momenta[place]]
        momenta[max(others, key=momenta.__getitem__, default=highest)] -= 1
    return Quartet(*momenta)
