"""The flags of each command."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from typing import Any

from rcgc.backends.protocols import BACKENDS, PRECISIONS, SURROGATES
from rcgc.dialects.eri.quartets import MAX_L, Quartet, canonical_quartets
from rcgc.dialects.warps import ARCH_PATTERN, LEAST_CAP, MOST_REGISTERS
from rcgc.formats.files import LONGEST_NUMBER


def add_plugin_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--load-pass-plugin",
        action="append",
        default=[],
        metavar="FILE.py",
        help="use the passes of this file, or of the module with this name",
    )
    parser.add_argument("--traceback", action="store_true", help="show where a plug-in failed")


def load_plugins(arguments: argparse.Namespace) -> None:
    for path in getattr(arguments, "load_pass_plugin", ()):
        from rcgc.passes.manager.plugins import load_pass_plugin

        load_pass_plugin(path)


def within(kind: Callable[[str], Any], low: float, high: float) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if len(text) <= LONGEST_NUMBER and low <= (value := kind(text)) <= high:
                return value
        except ValueError:
            pass
        name = ("positive " if low > 0 else "") + kind.__name__
        article = "an" if name == "int" else "a"
        raise argparse.ArgumentTypeError(
            f"{text[:40]!r} is not {article} {name} from {low:g} to {high:g}"
        )

    return convert


def _devices(text: str) -> list[int]:
    return list(map(within(int, 0, 1023), text.split(",")))


def _frame(text: str) -> int:
    named = {"first": 1, "last": -1}
    return named.get(text.lower()) or int(within(int, -1e6, 1e6)(text))


def _add_form(parser: argparse._ActionsContainer) -> None:
    """`cart` stays None if neither is given, and the basis file then decides."""
    add = parser.add_mutually_exclusive_group().add_argument
    add("--cart", action="store_const", const=True, help="Cartesian basis functions")
    add(
        "--spherical",
        action="store_const",
        const=False,
        dest="cart",
        help="spherical ones (the default, unless the basis file says Cartesian)",
    )


def add_scf(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE.xyz")
    add("--basis", required=True, help="a name or a file")
    add("--ecp", help="a name or a file (default: the basis's own); `none` vouches for the basis")
    count = within(int, -100_000, 100_000)
    add("--charge", type=count, help="default: the file's, or 0")
    add("--spin", type=count, help="unpaired electrons (default: the file's, or the fewest)")
    add("--xc", help="a functional for Kohn-Sham DFT (default: Hartree-Fock)")
    units = ("angstrom", "bohr")
    add("--unit", type=str.lower, choices=units, help="default: the file's, or angstrom")
    add("--x-column", type=within(int, 1, 1000), metavar="N", help="where x is, counting from 1")
    add("--labels", choices=("element", "pdb"), help="whether CA is calcium or a carbon")
    add("--frame", type=_frame, metavar="N", help="of a trajectory: from 1, or -1 or `last`")
    add("--ignore-cell", action="store_true", help="run a periodic frame as a molecule")
    _add_form(parser)
    add("--gradient", action="store_true", help="also the nuclear gradient")
    add("--frequencies", action="store_true", help="also the harmonic frequencies")
    add("--dry-run", action="store_true", help="only report the job's size")
    add("--checkpoint", metavar="FILE", help="restart from it if it exists, and save every cycle")
    add("--max-cycle", type=within(int, 1, 1e6), default=100, metavar="N")
    add("--conv-tol", type=within(float, 1e-16, 1e-2), default=1e-10, help="default: 1e-10 hartree")
    add("--tol", type=within(float, 0, 1e-5), default=1e-13, help="screening (default: 1e-13)")
    add("--backend", choices=BACKENDS, default="auto")
    add("--device", type=_devices, metavar="N[,N]", help="the GPUs to use (default: one per rank)")
    add("--precision", choices=PRECISIONS, default="mixed", help="mixed keeps to --tol too")
    add("--surrogate", choices=SURROGATES, default="auto", help="changes only how long it takes")
    add("--max-memory", type=within(float, 1, 1e9), metavar="MB", help="default: PySCF's, 4000")
    add("--threads", type=within(int, 1, 4096), metavar="N", help="default: PySCF's count")
    add("--pipeline", default="default", help="the passes that make the kernels")
    add("--json", action="store_true", help="the result on stdout, and the rest on stderr")
    add_plugin_argument(parser)


def add_build(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    folder = parser.add_mutually_exclusive_group(required=True).add_argument
    folder("-o", "--output", metavar="DIR")
    folder("--upgrade", metavar="DIR", help="build this library again, just as its manifest says")
    add("--target", choices=("cuda", "cpu"), default="cuda")
    add("-g", action="store_true", help="keep each kernel's IR, for profilers to point into")
    add("--arch", help="cuda: sm_80 (default), ...; cpu: native (default), avx512, avx2, portable")
    add("--lmax", type=int, default=2, help="the highest angular momentum (default: 2)")
    add("--gradients", action="store_true", help="also the kernels for nuclear gradients")
    add("--precision", choices=PRECISIONS, default="double", help="mixed adds the FP32 kernels")
    add("--cart", action="store_true", help="for Cartesian basis functions")
    add("--pipeline", default="default")
    add_plugin_argument(parser)


def add_doctor(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", type=_devices, metavar="N[,N]", help="the GPUs to check")
    parser.add_argument(
        "--thorough", action="store_true", help="include d shells, which takes longer"
    )


def add_cache(parser: argparse.ArgumentParser) -> None:
    action = parser.add_mutually_exclusive_group().add_argument
    action("--clear", action="store_true", help="remove every compiled kernel")
    action("--fill", metavar="BASIS", help="compile all that jobs in this basis need")
    group = parser.add_argument_group("with --fill")
    add = group.add_argument
    add("--elements", default="H,C,N,O", help="or a basis file's tags (default: H,C,N,O)")
    add("--ecp", help="as for `rcgc scf`")
    _add_form(group)
    add("--gradients", action="store_true", help="also the kernels for any state's gradient")
    add("--hessians", action="store_true", help="also those for Hessians and derivative matrices")
    add("--backend", choices=BACKENDS, default="auto")
    add("--pipeline", default="default")
    add_plugin_argument(parser)


_LMAX = within(int, 0, MAX_L)


def chosen_quartets(arguments: argparse.Namespace) -> list[Quartet]:
    lmax = getattr(arguments, "lmax", None)
    every = [] if lmax is None else canonical_quartets(lmax)
    return list(dict.fromkeys([*every, *map(Quartet.of, arguments.quartet or [])]))


def architecture(text: str) -> str:
    if not re.fullmatch(ARCH_PATTERN, text):
        raise argparse.ArgumentTypeError(f"a GPU's architecture is like sm_80, not {text[:40]!r}")
    return text


def add_register_cap(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--max-registers",
        type=within(int, LEAST_CAP, MOST_REGISTERS),
        metavar="N",
        help=f"a cap on a GPU thread's registers (default: {MOST_REGISTERS})",
    )


KINDS_HELP = "such as plain, forces, fp32, cartesian, three-centre or forces+fp32"


def _add_cases(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--quartet", action="append", metavar="A,B,C,D", help="may repeat")
    add("--lmax", type=_LMAX, metavar="L", help="every class up to this angular momentum")
    add("--kind", action="append", default=[], help=f"{KINDS_HELP}; may repeat")
    add("--pipeline", action="append", help="may repeat (default: paper and default)")
    add("--target", choices=("cuda", "c"), help="default: cuda")
    add("--arch", action="append", type=architecture, help="may repeat (default: sm_80)")
    add_register_cap(parser)
    add_plugin_argument(parser)


def add_report(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="*", metavar="FILE.mlir", help="start from this IR, and not from a class")
    _add_cases(parser)
    parser.set_defaults(target="cuda")
    add("--cart", action="store_const", const=True, help="Cartesian shells")
    add(
        "-o",
        "--output",
        action="append",
        metavar="FILE",
        help=".html, .csv, .json, .svg, .pdf or .png, or - for CSV on stdout; may repeat "
        "(default: rcgc-report.html)",
    )
    add("--ablations", action="store_true", help="the paper's four, in place of --pipeline")
    add("--time", action="store_true", help="also time each kernel on the CPU")
    add("--spills", action="store_true", help="with --lmax: also compile, for the real spills")
    add("--bounds", action="store_true", help="with --lmax: also the lower bounds on the peak")
    add(
        "--molecule",
        metavar="FILE.xyz",
        help="profile its J/K build: by stage for C, by warp for CUDA",
    )
    add("--basis", help="with --molecule: a name or a file")


def add_regress(parser: argparse.ArgumentParser) -> None:
    _add_cases(parser)
    parser.add_argument("--baseline", default="rcgc-baseline.json", metavar="FILE")
    parser.add_argument("--update", action="store_true", help="record the present figures")
    parser.add_argument("--json", metavar="FILE", help="also write the comparison as JSON")
    parser.add_argument("--junit", metavar="FILE", help="also write it as JUnit XML")


def add_tune(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", default="tuned.json", metavar="FILE.json", help="resumed if it exists")
    add("--lmax", type=_LMAX, metavar="L", help="every class up to this (default: 2)")
    add("--quartet", action="append", metavar="A,B,C,D", help="or only these; may repeat")
    add("--target", choices=("c", "cuda"), default="c", help="cuda goes by a model (default: c)")
    add("--arch", action="append", type=architecture, help="with --target cuda (default: sm_80)")
    add("--kind", action="append", default=[], help=f"{KINDS_HELP}; may repeat")
    add("--pipeline", action="append", default=[], help="a further candidate; may repeat")
    add("--again", action="store_true", help="also the classes that the file already has")
    add_plugin_argument(parser)


def add_reduce(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--quartet", required=True, metavar="A,B,C,D")
    add("--pipeline", "--pass-pipeline", required=True)
    add("--target", choices=("c", "cuda"), help="default: whichever fails")
    add("--kind", help=f"{KINDS_HELP} (default: whichever fails)")
    add("--single", action="store_const", const="fp32", dest="kind", help="the same as --kind fp32")
    add(
        "--test",
        metavar="COMMAND",
        help="fails for a failing case, which it finds in RCGC_QUARTET and RCGC_PIPELINE "
        "(default: the check after every pass)",
    )
    add_plugin_argument(parser)
