"""Round trips, and the wrong IR that the verifiers must reject."""

import io

import numpy as np
import pytest
from pyscf import gto
from xdsl.parser import Parser
from xdsl.printer import Printer
from xdsl.utils.exceptions import ParseError, VerifyException

from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.eri.quartets import Quartet, canonical_quartets
from rcgc.dialects.eri.shells import (
    Shell,
    cartesian_components,
    component_norms,
    harmonic_expansion,
)
from rcgc.dialects.recurrence import Recurrence, make_context
from rcgc.passes.manager.pipelines import compile_class
from rcgc.plugin import ONE, Family, Term, Total

BUFFERED = "lower-axis-priority,fuse-spherical,legalize-tier{policy=tier2},allocate-slots"
FORMS = [
    "drop-traces",
    f"differentiate,{BUFFERED}",
    "differentiate{centres=a}",
    "lower-axis-priority,differentiate{mode=reverse}",
    "factorize-vrr,differentiate{mode=reverse},lower-boys",
    "lower-boys,lower-digest{unroll=9}",
    "factorize-vrr,regroup-tiles{outputs=9},differentiate{mode=reverse},lower-digest",
    "differentiate{into=matrices}",
    "differentiate{order=2 centres=ac},lower-hrr",
    "lower-precision,factorize-vrr,legalize-tier{policy=shared},allocate-slots",
    f"drop-traces,{BUFFERED}",
    f"drop-traces,factorize-vrr,{BUFFERED}",
    "factorize-vrr,regroup-tiles,split-table,legalize-tier{policy=shared},allocate-slots",
]


def module_of(pipeline, quartet=(2, 0, 1, 1)):
    return compile_class(KernelClass(Quartet(*quartet)), True, pipeline, "c")


def parse(text):
    module = Parser(make_context(), text).parse_module()
    module.verify()
    return module


@pytest.mark.parametrize("generic", [False, True])
def test_every_op_round_trips(generic):
    seen = set()
    family = Family("f", lambda _: [Term(-1e-20, "y", ONE)], ["x"], {"y": "2 * x"}, [], ["t"])
    for module in [
        family.build([Total(1)]),
        *map(module_of, FORMS),
        module_of(BUFFERED, (1, 1, 1, 0)),
    ]:
        text = io.StringIO()
        Printer(text, print_generic_format=generic).print_op(module)
        assert parse(text.getvalue()).is_structurally_equivalent(module)
        seen |= {type(op) for op in module.walk()}
    assert seen >= set(Recurrence.operations)


@pytest.mark.parametrize(
    ("pipeline", "old", "new", "complaint"),
    [
        (
            BUFFERED,
            "(%e000_f000_m0, %e000_f000_m1)",
            "(%e000_f000_m1, %e000_f000_m0)",
            "as operand 0",
        ),
        (BUFFERED, "(%e000_f000_m0, %e000_f000_m1)", "(%e000_f000_m0)", "needs 2 operands"),
        (BUFFERED, "0 0 1, m 0> ket z", "0 0 1, m 0> ket x", "has no ket power of x"),
        (BUFFERED, "recurrence.accumulate %e200_f100_m0", "", "once, not 0 times"),
        (BUFFERED, "accumulate %e200_f100_m0", "accumulate %e000_f000_m0", "once, not 0 times"),
        (BUFFERED, "accumulate %e002_f001_m0", "accumulate %e200_f200_m0", "before its block"),
        (BUFFERED, "recurrence.write %am2_b000", "", "once, not 0 times"),
        (BUFFERED, "slot 54", "slot 53", "holds two live values"),
        (BUFFERED, " slot 54", "", "every stage has a slot"),
        (BUFFERED, "tier 2", "tier 1", "only a Tier 2"),
        (BUFFERED, "tier 2", "tier 3", "1 or 2"),
        (BUFFERED, "kernel <2, 0, 1, 1>", "kernel <2, 0, 2, 0>", "class 2020 contracts"),
        ("", "recurrence.vrr", "recurrence.vrr traceless_ket", "traceless ket"),
        ("", "cart2sph b", "cart2sph a", "already spherical"),
        ("", "hrr ket", "hrr bra", "needs a span on the bra"),
        (
            "",
            "digest %6 : !recurrence.tensor<sph 2, sph 0 | sph 1, sph 1>",
            "digest %5 : !recurrence.tensor<sph 2, sph 0 | sph 1, cart 1>",
            "four spherical or four Cartesian",
        ),
    ],
)
def test_wrong_ir_is_rejected(pipeline, old, new, complaint):
    text = str(module_of(pipeline))
    assert old in text
    with pytest.raises(VerifyException, match=complaint):
        parse(text.replace(old, new, 1))


@pytest.mark.parametrize("quartet", ["<1, 1, 1>", "<-1, 0, 0, 0>", "<99, 0, 0, 0>"])
def test_impossible_quartets_do_not_parse(quartet):
    with pytest.raises(ParseError):
        parse(f"recurrence.kernel {quartet} {{}}")


@pytest.mark.parametrize("l", range(2, 7))
def test_harmonics_match_pyscf(l):
    shell, matrix = Shell(l, True), np.zeros_like(gto.cart2sph(l))
    for column, harmonic in enumerate(shell.components):
        for scale, powers in harmonic_expansion(harmonic):
            matrix[cartesian_components(l).index(powers), column] = scale
    np.testing.assert_allclose(matrix * component_norms(shell), gto.cart2sph(l), atol=1e-13)


def test_there_are_120_classes_up_to_g():
    assert len(set(canonical_quartets(4))) == 120
