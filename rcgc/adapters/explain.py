"""`rcgc.explain`"""

from __future__ import annotations

from collections.abc import Iterator

from pyscf import scf

from rcgc.adapters.intercept.table import MeanField, Step
from rcgc.adapters.intercept.wrappers import accelerated_base
from rcgc.adapters.steps.all import STEPS
from rcgc.dialects.errors import InputError


def explain(mf: MeanField) -> str:
    """Prints who runs each step that begins from `mf`, and why. Returns the same text."""
    if not isinstance(mf, scf.hf.SCF):
        raise InputError(f"explain needs a PySCF mean-field object, not {type(mf).__name__}")
    rows = list(_rows(mf))
    width = max(len(name) for name, _, _ in rows)
    text = "\n".join(f"{name:{width}}  {who:5}  {why}" for name, who, why in rows)
    print(text)
    return text


def _rows(mf: MeanField) -> Iterator[tuple[str, str, str]]:
    """The steps, and then the parts of a job that no step takes over."""
    steps = [step for step in STEPS if step.applies(mf)]
    for step in steps:
        yield step.name, *route_of(step, mf)
    if accelerated_base(mf) is mf:
        yield from ((name, "PySCF", why) for step in steps for name, why in step.leaves(mf))


def route_of(step: Step, mf: MeanField) -> tuple[str, str]:
    """Who runs the step, and why."""
    if accelerated_base(mf) is not mf:
        return "PySCF", "this object has not been through rcgc.accelerate"
    if reason := step.obstacle(mf):
        return "PySCF", str(reason)
    return "rcgc", step.remark(mf)
