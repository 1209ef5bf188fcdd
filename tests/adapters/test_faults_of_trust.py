"""Scripts that have changed something in PySCF. The expected values are plain PySCF's."""

import logging
import re
import sys
from functools import wraps

import numpy as np
import pytest
from pyscf import dft, grad, gto, hessian, lib, mp, scf

import rcgc
from rcgc.adapters.steps.all import STEPS
from support import assert_close, coarse, converged, molecule, only_our_integrals, run_script


def water(basis="sto-3g"):
    return gto.M(atom="O 0 0 0; H 0 .76 .59; H 0 -.76 .59", basis=basis, verbose=0)


def fast(mf):
    return rcgc.accelerate(mf, "cpu")


def both(script, make):
    return script(fast(make())), script(make())


def test_eri_does_not_outlive_density_fitting():
    mf = fast(scf.RHF(water("6-31g"))).run()
    fitted = mf.density_fit("weigend")
    assert fitted._eri is None and mf._eri is not None
    assert mp.mp2.RMP2(fitted).kernel()[0] == pytest.approx(-0.12918110, abs=1e-7)


@pytest.mark.parametrize("patch_first", [True, False])
def test_a_patched_integrator(patch_first, monkeypatch):
    stock = dft.numint.NumInt.nr_rks

    def scaled(*given, **named):
        electrons, energy, matrix = stock(*given, **named)
        return electrons, 0.9 * energy, 0.9 * matrix

    mf = None if patch_first else fast(dft.RKS(water(), "pbe"))
    monkeypatch.setattr(dft.numint.NumInt, "nr_rks", scaled)
    assert (mf or fast(dft.RKS(water(), "pbe"))).kernel() == pytest.approx(-74.291532, abs=1e-6)


@pytest.mark.parametrize("owner", [scf.hf.RHF, scf.hf_symm.SymAdaptedRHF])
def test_a_patched_get_jk(owner, monkeypatch):
    stock = scf.hf.RHF.get_jk

    @wraps(stock)
    def scaled(*given, **named):
        coulomb, exchange = stock(*given, **named)
        return coulomb, 0.9 * exchange

    monkeypatch.setattr(owner, "get_jk", scaled)
    mol = water().build(symmetry=owner is not scf.hf.RHF)
    assert fast(scf.RHF(mol)).kernel() == pytest.approx(-74.054552, abs=1e-6)


def test_a_get_jk_that_is_not_linear_gets_whole_densities():
    class Shifted(scf.hf.RHF):
        def get_jk(self, *given, **named):
            coulomb, exchange = super().get_jk(*given, **named)
            return coulomb + 0.01 * self.get_ovlp() * self._eri[0], exchange

    assert_close(*both(lambda mf: converged(mf).e_tot, lambda: Shifted(water())), 1e-9)


def test_a_functional_that_knows_where_its_points_are():
    mol = gto.M(atom="H 0 0 0; H 0 0 0.75", basis="6-31g", verbose=0)
    mf = fast(coarse(dft.RKS(mol)))

    def damped(xc, rho, *_, **__):
        energy = -0.7386 * np.cbrt(rho) * np.exp(-0.1 * (mf.grids.coords**2).sum(axis=1))
        return energy, (4 / 3 * energy, None, None, None), None, None

    mf = mf.define_xc_(damped, "LDA")
    assert mf.kernel() == pytest.approx(-0.941692, abs=1e-6)


@pytest.mark.parametrize("method", ["extra_force", "get_ovlp"])
def test_a_gradient_that_asks_for_the_potential_itself(method):
    class Curious(grad.rks.Gradients):
        def potential(self):
            mf = self.base
            vxc = grad.rks.get_vxc(mf._numint, mf.mol, mf.grids, mf.xc, mf.make_rdm1())[1]
            return vxc + self.get_veff()

    own = {
        "extra_force": lambda self, atom, envs: (self.potential() + envs["vhf"]).sum(axis=(1, 2)),
        "get_ovlp": lambda self, mol: grad.rhf.get_ovlp(mol) + self.potential(),
    }
    setattr(Curious, method, own[method])
    make = lambda: coarse(dft.RKS(water(), "b3lyp"))  # noqa: E731
    assert_close(*both(lambda mf: Curious(converged(mf)).kernel(), make), 1e-6)


def test_one_edited_element_of_eri():
    def shift(mf):
        before = converged(mf).e_tot
        pair = 4 * 5 // 2 + 4
        mf._eri[pair * (pair + 1) // 2 + pair] += 0.2
        return converged(mf).e_tot - before

    atoms = "C 0 0 0.6; C 0 0 -0.6; H 0 0 1.66; H 0 0 -1.66"
    found, expected = both(
        shift, lambda: scf.RHF(gto.M(atom=atoms, basis="aug-cc-pvdz", verbose=0))
    )
    assert abs(expected) > 1e-6 and found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("edit", [np.negative, np.flip, lambda eri: np.roll(eri, 1)])
def test_edits_that_keep_a_sum(edit):
    def edited(mf):
        held = converged(mf)._eri
        mf.get_jk()
        held[:] = edit(held.copy())
        return mf.get_jk(dm=np.eye(7))

    assert_close(*both(edited, lambda: scf.RHF(water())), 1e-10)


def test_eri_in_an_object_that_is_not_ours():
    mf, plain = converged(fast(scf.RHF(water()))), scf.RHF(water())
    vars(plain).update(vars(mf))
    expected = converged(scf.RHF(water()))
    assert_close(plain.get_jk(), expected.get_jk(), 1e-6)
    assert mp.MP2(plain).kernel()[0] == pytest.approx(mp.MP2(expected).kernel()[0], abs=1e-8)


@pytest.mark.parametrize(
    "make",
    [lambda mf: hessian.rhf.Hessian(mf).partial_hess_elec(), lambda mf: grad.RHF(mf).kernel()],
)
def test_the_class_decides_how_much_exchange_there_is(make):
    assert_close(
        *both(lambda mf: make(converged(mf)), lambda: coarse(water().RKS(xc="b3lyp"))), 1e-6
    )


def test_short_range_exchange_far_apart_without_screening():
    atoms = [(s, np.add(xyz, [200 * n, 0, 0])) for n in range(3) for s, xyz in molecule_rows()]
    make = lambda: dft.RKS(gto.M(atom=atoms, basis="6-31g", verbose=0), "hse06")  # noqa: E731
    assert_close(*both(lambda mf: coarse(mf).set(direct_scf_tol=0).kernel(), make), 1e-8)


def molecule_rows():
    return zip(water().elements, water().atom_coords("angstrom"), strict=True)


@pytest.mark.parametrize("weight", [0, 1e-30])
def test_the_kernel_has_the_density_where_weights_vanish(weight):
    def cached(mf):
        converged(mf).grids.weights[:] = weight
        return mf._numint.cache_xc_kernel(mf.mol, mf.grids, mf.xc, mf.mo_coeff, mf.mo_occ)[0][0]

    assert_close(*both(cached, lambda: coarse(dft.RKS(water(), "pbe"))), 1e-5)


def test_a_wrapper_that_only_counts(monkeypatch):
    stock, calls = dft.numint.NumInt.nr_rks, []
    monkeypatch.setattr(
        dft.numint.NumInt,
        "nr_rks",
        lambda *given, **named: calls.append(1) or stock(*given, **named),
    )
    assert fast(dft.RKS(water(), "pbe")).kernel() == pytest.approx(-75.226870, abs=1e-6)
    assert calls


@pytest.mark.parametrize("code", [1, (101, 130)])
def test_a_functional_by_number(code):
    def energy(mf):
        return mf._numint.nr_rks(mf.mol, mf.grids, code, mf.get_init_guess())[1]

    assert_close(*both(energy, lambda: coarse(dft.RKS(water()))), 1e-9)


def test_a_loosened_cutoff():
    def energy(mf):
        mf._numint.cutoff = mf.grids.cutoff = 1e-3
        return converged(mf).e_tot

    assert_close(*both(energy, lambda: coarse(dft.RKS(molecule("water5", "sto-3g")))), 1e-9)


def test_the_stock_function_put_back_over_our_hook(monkeypatch):
    make = lambda: scf.RHF(water())  # noqa: E731
    fast(make())
    monkeypatch.setattr(hessian.rhf.Hessian, "make_h1", hessian.rhf.make_h1)
    assert_close(*both(lambda mf: converged(mf).Hessian().kernel(), make), 1e-6)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_hessian_under_a_limit_of_address_space():
    script = """
        import resource
        from pyscf import dft
        resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
        mol = molecule(basis="sto-3g")
        mol = mol + mol.set_geom_(mol.atom_coords() + 4, "bohr", inplace=False)
        mf = rcgc.accelerate(dft.RKS(mol, "b3lyp"), "cpu")
        mf.grids.level, sizes = 0, []
        mf.callback = lambda _: sizes.extend(store.head.capacity for store in mf._rcgc.stores)
        hessian = mf.run().Hessian().kernel()
        assert 0 < max(sizes) < 5e6 and np.isfinite(hessian).all()
        from rcgc.engine.estimate import free_memory
        assert 0 < free_memory() < 2 << 30
    """
    run_script(script)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_live_objects_share_max_memory():
    fast(scf.RHF(molecule("water10", "6-31g"))).get_jk(dm=np.eye(130))
    run_script("""
        from pyscf import lib
        mol = molecule("water10", "6-31g")
        mol.max_memory = limit = lib.current_memory()[0] + 220
        objects = [rcgc.accelerate(scf.RHF(mol), "cpu") for _ in range(4)]
        for size in (1e-12, 1):
            for mf in objects:
                mf.get_jk(dm=size * random_density(mol))
        assert objects[0]._rcgc.stored_bytes > 20e6
        assert int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e3 < limit
    """)


def test_explain_names_every_step(capsys):
    mf = dft.RKS(water(), "wb97m_v").PCM()
    text = rcgc.explain(rcgc.accelerate(mf, "cpu", surrogate="screened"))
    assert capsys.readouterr().out == text + "\n"
    for row, step in zip(text.splitlines()[: len(STEPS)], STEPS, strict=True):
        # In a solvent, an excited state's gradient is PySCF's.
        route = "PySCF +a state in a solvent" if step.name == "excited forces" else "rcgc "
        assert re.match(f"{step.name} +{route}", row)
    assert re.search("excited forces +rcgc ", rcgc.explain(fast(scf.RHF(water()))))
    assert "grid" not in rcgc.explain(fast(scf.RHF(water())))
    assert rcgc.explain(scf.RHF(water())).count("not been through") > 5
    assert "density fitting" in rcgc.explain(fast(scf.RHF(water())).density_fit())
    with pytest.raises(rcgc.Error, match="mean-field"):
        rcgc.explain(water())


def test_the_logger_says_once_what_explain_says(caplog):
    mf = fast(scf.RHF(water()))
    mf._eri = mf.mol.intor("int2e", aosym="s8")
    with caplog.at_level(logging.INFO, "rcgc"):
        mf.kernel()
    (message,) = [text for text in caplog.messages if text.startswith("jk")]
    assert message.partition("because ")[2] in rcgc.explain(mf).splitlines()[0]


def in_a_newer_pyscf(function, old, new, tmp_path, monkeypatch):
    """The function as PySCF's own, with its text changed."""
    import inspect
    import linecache
    import textwrap

    text = textwrap.dedent(inspect.getsource(function))
    assert old in text
    text, file = text.replace(old, new, 1), function.__code__.co_filename + ".newer"
    monkeypatch.setitem(linecache.cache, file, (len(text), None, text.splitlines(True), file))
    exec(compile(text, file, "exec"), function.__globals__, names := {})
    return names[function.__name__]


def test_a_newer_pyscf_with_another_parameter(tmp_path, monkeypatch):
    stock = scf.hf.dot_eri_dm
    same = in_a_newer_pyscf(stock, "nao = ", "nao = 0 + ", tmp_path, monkeypatch)
    monkeypatch.setattr(scf.hf, "dot_eri_dm", same)
    with only_our_integrals():
        expected = fast(scf.RHF(water())).kernel()
    wider = in_a_newer_pyscf(stock, "with_k=True", "with_k=True, new=0", tmp_path, monkeypatch)
    monkeypatch.setattr(scf.hf, "dot_eri_dm", wider)
    mf = fast(scf.RHF(water()))
    assert mf.kernel() == pytest.approx(expected, abs=1e-9)
    assert "does not stand in" in rcgc.explain(mf).splitlines()[0]


def test_a_newer_pyscf_with_other_text_in_what_we_borrow(tmp_path, monkeypatch):
    newer = in_a_newer_pyscf(grad.rhf.get_veff, "vk * .5", "vk * .4", tmp_path, monkeypatch)
    monkeypatch.setattr(grad.rhf, "get_veff", newer)
    make = lambda: scf.RHF(water())  # noqa: E731
    assert_close(*both(lambda mf: converged(mf).Gradients().kernel(), make), 1e-6)


def test_a_newer_pyscf_without_a_function(monkeypatch):
    monkeypatch.delattr(scf._vhf, "direct")
    mf = fast(scf.RHF(water()))
    assert mf.kernel() == pytest.approx(-74.963631, abs=1e-6)
    assert "has no scf._vhf.direct" in rcgc.explain(mf)
    assert isinstance(mf, lib.StreamObject)
