"""Drawn pipelines reach both emitters and the consumers, and give PySCF's numbers."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import gto

import rcgc
from rcgc.testing import pipelines
from support import assert_close, check_jk, only_our_integrals, random_density, reference_jk

pytestmark = [
    pytest.mark.parametrize("backend", ["cpu", "cuda-host"]),
    pytest.mark.usefixtures("fp32_for_any_size"),
]


def two_atoms(momenta, cart=False):
    """Each has these shells, so that pairs lie on one centre and on two."""
    basis = [[l, [1.3, 0.6], [0.5, 0.5]] for l in momenta]
    return gto.M(atom="H 0 0 0; H 0.5 0.7 0.9", basis=basis, cart=cart, verbose=0)


def check_fp32(mol, **options):
    """A density this small leaves its quartets to FP32."""
    dm, engine = 1e-9 * random_density(mol), rcgc.JKEngine(mol, **options)
    assert_close(engine.get_jk(dm), reference_jk(mol, dm), 1e-12)
    assert engine._prepared().pairs.single.any()


def check_forces(mol, **options):
    plain = mol.RHF().run()
    ours = rcgc.accelerate(mol.RHF(), precision="double", **options)
    ours.mo_coeff, ours.mo_occ, ours.mo_energy = plain.mo_coeff, plain.mo_occ, plain.mo_energy
    with only_our_integrals():
        found = ours.Gradients().kernel()
    assert_close(found, plain.Gradients().kernel(), 1e-9)


@settings(max_examples=2)
@given(pipelines().filter(lambda text: text.count(",") > 3))
def test_a_few(backend, pipeline):
    check_jk(two_atoms([1]), backend=backend, pipeline=pipeline, precision="double")
    check_fp32(two_atoms([0]), backend=backend, pipeline=pipeline)
    check_forces(two_atoms([0]), backend=backend, pipeline=pipeline)


@pytest.mark.sweep
@settings(max_examples=40)
@given(pipelines(), st.sampled_from([(0, 1), (1,), (0, 2)]), st.booleans())
def test_many(backend, pipeline, momenta, cart):
    options = {"backend": backend, "pipeline": pipeline}
    check_jk(two_atoms(momenta, cart), **options)
    check_fp32(two_atoms(momenta, cart), **options)
    check_forces(two_atoms([l for l in momenta if l < 2], cart), **options)
