"""Precompile the headers that all of PyTensor's C modules read, which halves their build time.

Usage: precompile.py HEADER. Then add "-include HEADER" to gcc__cxxflags, which must name a -march
both times: PyTensor's own search for one fails under -include. Where a module's flags differ from
these, the compiler silently reads the plain header, so this affects speed alone. To see that,
add -Winvalid-pch and set cmodule__compilation_warning.
"""

import subprocess
import sys
from pathlib import Path

import pymc  # noqa: F401 (it adds to gcc__cxxflags)
import pytensor
from pytensor.link.c.cmodule import GCC_compiler, std_include_dirs

INCLUDES = (
    "Python.h math.h numpy/arrayobject.h numpy/arrayscalars.h numpy/npy_math.h vector algorithm"
)

header = Path(sys.argv[1])
header.write_text("".join(f"#include <{name}>\n" for name in INCLUDES.split()))
# With those that PyTensor adds for every module.
flags = ["-g", "-fno-math-errno", "-fvisibility=hidden", *GCC_compiler.compile_args()]
folders = [f"-I{folder}" for folder in std_include_dirs()]
subprocess.run([pytensor.config.cxx, *flags, *folders, "-x", "c++-header", header], check=True)
