"""The benchmark treats its peers as their users would."""

import pyscf
import pytest

from benchmarks import common, scripts
from support import MOLECULES


@pytest.mark.parametrize("basis", ["def2-SVP", "def2-TZVP"])
def test_the_peer_gets_the_usual_fitting_basis(basis):
    ours = common.load_case(f"aspirin/{basis}")
    users = pyscf.M(atom=str(MOLECULES / "aspirin.xyz"), basis=basis)
    assert common.fitting_basis(ours.RHF()) == common.fitting_basis(users.RHF())
    assert common.fitting_basis(ours.RHF()).endswith("jkfit, 1,127 functions")


@pytest.mark.parametrize("xc", ["b3lyp", "pbe"])
def test_a_timed_script_fits_with_what_is_printed(xc):
    mol = common.load_case("water/def2-SVP")
    script = f"result = wrap(dft.RKS(mol, {xc!r})).with_df.build().auxmol.nao"
    _, size = scripts.run_script(scripts.FITTED, mol, script)
    assert common.fitting_basis(mol.RKS(xc=xc)).endswith(f", {size} functions")


def test_the_peers_idle_blas_threads_sleep():
    script = "import os; result = os.environ['OPENBLAS_THREAD_TIMEOUT']"
    assert scripts.run_script(scripts.FITTED, common.load_case("water/sto-3g"), script)[1] == "4"


def test_sides_take_turns_and_the_median_ratio_counts():
    order, times = [], iter([2.0, 1.0, 9.0, 1.0, 6.0, 2.0])

    def side(name):
        return lambda: (order.append(name) or next(times), name)

    peer, ours = common.take_turns(3, side("peer"), side("ours"))
    assert order == ["peer", "ours"] * 3
    assert (peer.seconds, ours.seconds) == (6.0, 1.0)
    assert common.gain(peer, ours) == "3.00x (2.00 to 9.00)"
