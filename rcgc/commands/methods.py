"""From --xc to a PySCF mean-field object that will run."""

from __future__ import annotations

import ctypes
import re
from typing import Any

from pyscf import dft, scf
from pyscf.dft import libxc
from pyscf.scf.dispersion import parse_dft

from rcgc.dialects.errors import InputError

_LONGEST_NAME = 500
_LARGEST_WEIGHT = 1e3
# libxc's XC_FLAGS_HAVE_EXC, XC_FLAGS_3D and XC_FLAGS_NEEDS_LAPLACIAN.
_HAS_ENERGY, _THREE_DIMENSIONS, _NEEDS_LAPLACIAN = 1, 1 << 7, 1 << 15


def mean_field_for(mol: Any, xc: str | None) -> Any:
    if xc is None or xc.lower() == "hf":
        return scf.UHF(mol) if mol.spin else scf.RHF(mol)
    mf = dft.UKS(mol, xc=xc) if mol.spin else dft.RKS(mol, xc=xc)
    try:
        is_plain = len(xc) <= _LONGEST_NAME and re.fullmatch(r"[\w+*(),. -]+", xc, re.ASCII)
        if not is_plain or not re.search(r"[A-Za-z]", xc):
            raise KeyError(xc)
        obstacle = _obstacle(parse_dft(xc)[0])
        if not obstacle:
            mf._numint.rsh_and_hybrid_coeff(xc)
            if mf.do_disp():
                mf.get_dispersion()
    except (KeyError, ValueError, IndexError, AssertionError):
        raise InputError(f"{xc[:80]!r} is not a functional that PySCF knows") from None
    except (RuntimeError, ImportError) as error:
        obstacle = str(error)
    if obstacle:
        raise InputError(f"cannot use the functional {xc!r}: {obstacle}")
    return mf


def _obstacle(xc: str) -> str | None:
    """libxc ends the process when it is asked for what a functional lacks."""
    hybrid, parts = libxc.parse_xc(xc)
    if not all(abs(weight) < _LARGEST_WEIGHT for weight in (*hybrid, *(w for _, w in parts))):
        return f"a coefficient is beyond {_LARGEST_WEIGHT:g}"
    library = ctypes.CDLL(libxc._itrf._name)
    library.xc_func_get_info.restype = ctypes.c_void_p
    for functional in libxc._get_xc(xc).xc_objs:
        flags = library.xc_func_info_get_flags(
            ctypes.c_void_p(library.xc_func_get_info(functional))
        )
        if flags & _NEEDS_LAPLACIAN:
            return "it needs the Laplacian of the density, which PySCF's SCF does not give"
        if not flags & _HAS_ENERGY:
            return "it is a potential with no energy"
        if not flags & _THREE_DIMENSIONS:
            return "it is not for three dimensions"
    return None
