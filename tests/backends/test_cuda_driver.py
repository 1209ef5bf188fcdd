"""The real bindings. Tests that take `gpu` use a real one if it is there, and else the stand-in."""

import json
import os

import pytest

from support import WATER, run, run_script


def test_scf(gpu, binding):
    run_script(
        """
        expected = converged(scf.RHF(molecule()))
        with only_our_integrals():
            found = converged(rcgc.accelerate(scf.RHF(molecule()), backend="cuda"))
        assert abs(found.e_tot - expected.e_tot) < 1e-9
        driver = found._rcgc.settings.backend_for(found.mol).device.driver
        assert driver.name == os.environ["EXPECTED_BINDING"]
        """,
        gpu | binding,
    )


def test_auto_ranges_stacks_and_forces(gpu):
    run_script(
        """
        mol = molecule(basis="6-31g")
        dm = random_density(mol, shape=(2,), symmetric=False)
        engine = check_jk(mol, dm, backend="auto")
        assert engine.backend == "cuda"
        for omega in (0.4, -0.4):
            assert_close(engine.get_jk(dm, 0, omega=omega), reference_jk(mol, dm, 0, omega), 1e-10)
        plain = converged(scf.RHF(mol))
        found = rcgc.accelerate(plain, backend="cuda").nuc_grad_method().kernel()
        assert_close(found, plain.nuc_grad_method().kernel(), 1e-8)
        """,
        gpu,
    )


def test_chosen_devices(stand_in, binding):
    script = """
        from stand_in_driver import counts
        mol = molecule(basis="6-31g")
        check_jk(mol, backend="cuda", device=2)
        assert (counts()["device"], counts()["retained"]) == (2, 1)
        check_jk(mol, backend="cuda", device=[0, 1])
        assert counts()["retained"] == 3
        plain = converged(scf.RHF(mol))
        found = rcgc.accelerate(plain, "cuda", device=[0, 1]).Gradients().kernel()
        assert_close(found, plain.Gradients().kernel(), 1e-8)
        with pytest.raises(rcgc.Error, match="no GPU 3"):
            rcgc.JKEngine(mol, device=3)
    """
    run_script(script, stand_in | binding | {"STAND_IN_DEVICES": "3"})


def test_doctor(gpu):
    done = run("rcgc", "doctor", env=os.environ | gpu)
    assert done.returncode == 0
    assert done.stdout.count("usable: J and K differ") == 3 and "chooses cuda" in done.stdout
    assert all(link in done.stdout for link in ("driver runs CUDA", "compiler", "from the CPU"))


def test_pairs_stay_on_the_device_and_nothing_leaks(stand_in, binding):
    run_script(
        """
        import gc
        from stand_in_driver import counts
        mol = molecule(basis="6-31g")
        engine = check_jk(mol, backend="cuda")
        before = counts()
        assert before["allocations"] and before["launches"] and not before["contexts"]
        engine.get_jk(random_density(mol))
        assert counts()["allocated"] == before["allocated"]
        assert counts()["downloads"] == before["downloads"] + 3
        del engine
        gc.collect()
        assert [counts()[name] for name in ("allocations", "modules", "complaints")] == [0, 0, 0]
        assert counts()["retained"] == 1
        """,
        stand_in | binding,
    )


def test_any_allocation_may_fail(stand_in, binding):
    run_script(
        """
        import gc
        from stand_in_driver import counts
        mol = gto.M(atom="He", basis="6-31g")
        check_jk(mol, backend="cuda")
        needed = counts()["allocated"]
        for failing in range(1, needed + 1):
            os.environ["STAND_IN_FAIL_AT"] = str(counts()["allocated"] + failing)
            with pytest.raises(rcgc.Error, match="out of memory"):
                check_jk(mol, backend="cuda")
            gc.collect()
            held = [counts()[name] for name in ("allocations", "modules", "contexts")]
            assert held == [0, 0, 0], (failing, held)
        assert needed > 10
        """,
        stand_in | binding,
    )


def test_the_stand_in_objects_to_misuse(stand_in):
    script = """
        from stand_in_driver import counts
        from rcgc.backends.cuda.launcher import new_job
        from rcgc.dialects.eri.classes import KernelClass
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        backend = rcgc.JKEngine(gto.M(atom="He", basis="6-31g"), "cuda")._prepared().backend
        device = backend.device
        backend.prepare([kind := KernelClass.from_name("1000")])
        unused = backend.loaded(kind, "digest").module
        misuses = [
            lambda: device.upload(device.allocate(8), np.zeros(2)),
            lambda: device.launch(backend._common, "screen", 0, new_job(0)),
            lambda: device.launch(backend._common, "screen", 1, new_job(0), shared=1 << 16),
            lambda: device.launch(unused, "evaluate", 1, np.zeros((), [("short", "i8")])),
        ]
        for number, misuse in enumerate(misuses, start=1):
            with pytest.raises(rcgc.Error), device.active():
                misuse()
            assert counts()["complaints"] == number
    """
    run_script(script, stand_in)


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"STAND_IN_DEVICES": "0"}, "no usable GPU"),
        ({"NVCC": "/missing/nvcc"}, "no CUDA compiler"),
        ({"STAND_IN_ARCH": "35"}, "'sm_35' is not supported"),
        ({"STAND_IN_CUDA": "12040"}, "driver runs at most CUDA 12"),
        ({"STAND_IN_MEMORY": "30000"}, "out of memory"),
        ({"LD_LIBRARY_PATH": ""}, "no NVIDIA driver"),
    ],
)
def test_a_clear_error_and_auto_uses_the_cpu(stand_in, gpu, variables, cause):
    if not gpu and "LD_LIBRARY_PATH" in variables:
        pytest.skip("this machine has a driver")
    script = f"""
        mol = molecule(basis="6-31g")
        with pytest.raises(rcgc.Error, match={cause!r}):
            check_jk(mol, backend="cuda")
        assert check_jk(mol, backend="auto").backend == "cpu"
    """
    warning = run_script(script, stand_in | variables).stderr
    assert "using the CPU" in warning and cause in warning


def test_a_library_runs_without_a_compiler_on_a_later_gpu(stand_in, tmp_path):
    done = run("rcgc", "build", "--lmax", "1", "-o", tmp_path / "lib", env=os.environ | stand_in)
    assert done.returncode == 0, done.stderr
    bare = {
        "NVCC": "/missing/nvcc",
        "CC": "/missing/cc",
        "RCGC_CACHE_DIR": str(tmp_path / "cache"),
        "RCGC_KERNEL_LIBRARY": str(tmp_path / "lib"),
        "STAND_IN_ARCH": "86",
    }
    done = run("rcgc", "scf", WATER, "--basis=sto-3g", "--json", env=os.environ | stand_in | bare)
    assert json.loads(done.stdout)["backend"] == "cuda" and "stand-in" not in done.stderr
