"""Runs the real nvcc, then builds the same source for the host under the cubin's checksum."""

import os
import subprocess
import sys
import zlib
from pathlib import Path

from rcgc.backends.cuda.toolchain import find_host_compiler

command = sys.argv[1:]
if status := subprocess.run(command).returncode:
    sys.exit(status)
if "-cubin" in command:
    arch = next(word for word in command if word.startswith("-arch=")).removeprefix("-arch=sm_")
    source = Path("kernel.cu").read_text() + f'extern "C" const long twin_arch = {arch};\n'
    name = f"{zlib.crc32(Path('kernel.cubin').read_bytes())}.so"
    partial = Path(os.environ["STAND_IN_TWINS"], f"{name}.{os.getpid()}")
    partial.write_bytes(find_host_compiler().build(source, Path.cwd()))
    partial.replace(partial.with_name(name))
