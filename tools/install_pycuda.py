"""Build and install pycuda on a machine that has no NVIDIA driver, for the tests.

pycuda must link against libcuda. A stub stands in at build time, and tests/stand_in_driver at
run time. The headers come from NVIDIA's wheels, which `rcgc[dev]` installs.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from importlib.util import find_spec
from pathlib import Path


def main() -> None:
    if find_spec("pycuda") or sys.platform != "linux":
        return
    headers = Path(sysconfig.get_path("include")) / "Python.h"
    if not shutil.which("g++") or not headers.exists():
        print("pycuda needs g++ and Python's headers; the tests that use it will be skipped")
        return
    toolkit = Path(sysconfig.get_path("purelib")) / "nvidia" / "cu13"
    with tempfile.TemporaryDirectory() as home:
        stub = ["cc", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-xc", "-", "-olibcuda.so"]
        # The linker would drop a library that defines nothing of use.
        subprocess.run(stub, input=b"int cuInit(unsigned f) { return 100; }", cwd=home, check=True)
        settings = {
            "CUDA_ROOT": str(toolkit),
            "CUDA_ENABLE_CURAND": False,
            "CUDADRV_LIB_DIR": [home],
            "CUDART_LIBNAME": [],
            "CXXFLAGS": ["-O0", "-g0", "-w"],
        }
        # pycuda's build reads its defaults from this file in the home folder.
        lines = (f"{name} = {value!r}\n" for name, value in settings.items())
        (Path(home) / ".aksetup-defaults.py").write_text("".join(lines))
        pip = [sys.executable, "-m", "pip", "--quiet"]
        subprocess.run([*pip, "install", "setuptools", "wheel", "numpy"], check=True)
        download = ["download", "--no-deps", "--no-build-isolation", "--dest", home, "pycuda"]
        subprocess.run([*pip, *download], check=True)
        (source,) = Path(home).glob("pycuda-*.tar.gz")
        build = [
            "wheel",
            "--no-deps",
            "--no-build-isolation",
            "--no-index",
            "-w",
            home,
            str(source),
        ]
        subprocess.run([*pip, *build], env=os.environ | {"HOME": home}, check=True)
        subprocess.run([*pip, "install", *map(str, Path(home).glob("pycuda-*.whl"))], check=True)


if __name__ == "__main__":
    main()
