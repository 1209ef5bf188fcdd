"""The steps of a check, the most valuable first."""

from __future__ import annotations

from typing import Any, NamedTuple

Row = dict[str, Any]
"""One line of a table, by its headings. A measurement is a list: its median, least and most."""
AGREES = "Agrees"
"""The heading of a comparison's verdict. A step with a false one has failed."""


class Step(NamedTuple):
    title: str
    function: str
    """Its module and its name. It takes the backend and then `arguments`, and yields rows."""
    arguments: tuple[Any, ...] = ()


class Skipped(Exception):
    """This machine lacks what the step needs."""


STEPS = {
    "jk-p": Step("J and K to p, against the CPU backend", "agreement.jk_to_p"),
    "jk-d": Step("J and K to d, against the CPU backend", "agreement.jk_to_d"),
    "forces": Step("Forces, against the CPU backend", "agreement.forces"),
    "main-job": Step("An SCF and its gradient by `rcgc scf`", "agreement.main_job"),
    "builds": Step("Whole def2-SVP builds under `default`", "timings.builds", ("default",)),
    "force-times": Step("Two-electron forces in def2-SVP", "timings.forces"),
    "jobs": Step("An SCF and its gradient, beside the CPU backend", "jobs.beside_the_cpu"),
    "builds-paper": Step("Whole def2-SVP builds under `paper`", "timings.builds", ("paper",)),
    "gpu4pyscf": Step("Whole def2-SVP builds beside GPU4PySCF", "timings.beside_gpu4pyscf"),
    "gpu4pyscf-jobs": Step("An SCF and its gradient, beside GPU4PySCF", "jobs.beside_gpu4pyscf"),
    "fp32": Step("The FP32 kernels to d, against the FP64 ones", "agreement.single_precision"),
    "classes": Step("Each class's time beside the model's", "timings.classes_beside_model"),
    "ablation-axis": Step("The axis rule", "timings.ablation", ("conventional axis rule",)),
    "ablation-dsa": Step("DSA scheduling", "timings.ablation", ("no DSA",)),
    "ablation-spherical": Step("Spherical fusion", "timings.ablation", ("no spherical fusion",)),
    "ablation-tiers": Step("The tiers", "timings.ablation", ("Tier 1 only", "Tier 2 only")),
    "f": Step("A build with f shells", "timings.large_basis", ("aspirin", "cc-pVTZ")),
    "g": Step("A build with g shells", "timings.large_basis", ("water5", "cc-pVQZ")),
    "memcheck": Step("compute-sanitizer's memcheck", "nvidia_tools.sanitize", ("memcheck",)),
    "racecheck": Step("compute-sanitizer's racecheck", "nvidia_tools.sanitize", ("racecheck",)),
    "ncu": Step("The FP64 pipe's load in def2-SVP", "nvidia_tools.fp64_load", ("def2-SVP",)),
    "ncu-f": Step("The FP64 pipe's load in cc-pVTZ", "nvidia_tools.fp64_load", ("cc-pVTZ",)),
}
