"""Whether the BLAS inside PySCF's wheel runs at this processor's speed."""

from __future__ import annotations

from threadpoolctl import threadpool_info

from rcgc.backends.cpu.toolchain import runnable_isas

_KERNELS_WITH_FMA = ("haswell", "zen", "skylakex", "cooperlake", "sapphirerapids")


def pyscf_blas() -> dict[str, str] | None:
    """threadpoolctl's description of PySCF's own OpenBLAS, if it brings one."""
    import pyscf.lib  # noqa: F401

    found = (each for each in threadpool_info() if each["internal_api"] == "openblas")
    return next((each for each in found if "pyscf" in each["filepath"].lower()), None)


def better_core_type() -> str | None:
    """A value for OPENBLAS_CORETYPE, if that OpenBLAS has taken this processor for an old one."""
    blas = pyscf_blas()
    if blas is None or "avx2" not in runnable_isas():
        return None
    if str(blas.get("architecture")).lower() in _KERNELS_WITH_FMA:
        return None
    # NumPy's and SciPy's OpenBLAS obey the same variable, and must not be held back by it.
    return "SkylakeX" if "avx512" in runnable_isas() else "Haswell"
