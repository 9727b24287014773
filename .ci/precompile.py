"""Precompile the headers that all of PyTensor's C modules read, which halves their build time.

Usage: precompile.py HEADER. Then add "-include HEADER" to gcc__cxxflags. Where a module's flags
differ from these, the compiler reads the plain header, so this affects speed alone.
"""

import subprocess
import sys
from pathlib import Path

import pytensor
from pytensor.link.c.cmodule import GCC_compiler, std_include_dirs

INCLUDES = (
    "Python.h math.h numpy/arrayobject.h numpy/arrayscalars.h numpy/npy_math.h vector algorithm"
)

header = Path(sys.argv[1])
header.write_text("".join(f"#include <{name}>\n" for name in INCLUDES.split()))
flags = ["-g", "-fvisibility=hidden", *GCC_compiler.compile_args()]
folders = [f"-I{folder}" for folder in std_include_dirs()]
subprocess.run([pytensor.config.cxx, *flags, *folders, "-x", "c++-header", header], check=True)
