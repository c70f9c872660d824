"""Compiles CUDA source with the host's C++ compiler, and runs its grids."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
import tempfile
import threading
from pathlib import Path

import numpy as np

from cupy._array import events, ndarray

HERE = Path(__file__).parents[1]
SANITIZER = os.environ.get("EMULATOR_SANITIZER")
FLAGS = ["-std=c++17", "-O1", "-shared", "-fPIC", "-pipe", "-ftls-model=initial-exec"]
if SANITIZER:
    FLAGS += [f"-fsanitize={SANITIZER}", "-fno-sanitize-recover=all", "-g"]
_one_grid_at_a_time = threading.Lock()


@functools.cache
def folder():
    """Where each source is kept, beside its machine code."""
    return Path(os.environ.get("EMULATOR_FOLDER") or tempfile.mkdtemp(prefix="cuda-"))


def _built(source, name, *options):
    library = folder() / f"{name}.so"
    if not library.exists():
        partial = library.with_suffix(f".{os.getpid()}.{threading.get_ident()}")
        command = ["g++", *FLAGS, f"-I{HERE}", *options, "-o", partial, "-x", "c++", "-"]
        subprocess.run(command, input=source.encode(), check=True)
        partial.rename(library)
    return library


@functools.cache
def _runtime():
    options = ["-O2", "-DCONCURRENT"] if SANITIZER == "thread" else ["-O2"]
    options += ["-fno-sanitize=all"] if SANITIZER and SANITIZER != "thread" else []
    library = _built('#include "runtime.cpp"', "runtime", *options)
    return ctypes.CDLL(library, ctypes.RTLD_GLOBAL)


def _marshalled(value):
    """As CuPy passes it: the code of its type, and its bytes."""
    if value is None:
        return "P", ctypes.c_void_p()
    if isinstance(value, ndarray):
        assert value.flags.c_contiguous, "a kernel would ignore this array's strides"
        return "P", ctypes.c_void_p(value.host.ctypes.data)
    code, kind = _SCALARS[type(value)]
    return code, kind(value)


_SCALARS = {
    **dict.fromkeys((int, np.int64), ("q", ctypes.c_int64)),
    **dict.fromkeys((float, np.float64), ("d", ctypes.c_double)),
    np.float32: ("f", ctypes.c_float),
}


@functools.cache
def _library(code):
    name = hashlib.sha256(code.encode()).hexdigest()[:16]
    if not (folder() / f"{name}.so").exists():
        (folder() / f"{name}.{os.getpid()}.cu").write_text(code, encoding="utf-8")
    exports = "".join(f"EXPORT({each})\n" for each in re.findall(r"^KERNEL (\w+)", code, re.M))
    _runtime()
    bare = [] if SANITIZER else ["-nostdlib", "-lm"]  # linking is most of the time otherwise
    return ctypes.CDLL(_built(f'#include "runtime.h"\n{code}{exports}', name, *bare))


class RawModule:
    def __init__(self, *, code):
        self.code = code

    def get_function(self, name):
        library = _library(self.code)
        thread, describe = library[f"thread_of_{name}"], library[f"signature_of_{name}"]
        describe.restype = ctypes.c_char_p
        signature = describe().decode()
        body = re.search(rf"^KERNEL {name}\(.*?^}}", self.code, re.M | re.S)[0]
        has_barriers = "block_wide" in body

        def launch(grid, block, args, *, shared_mem=0):
            (blocks,), (threads,) = grid, block
            assert 0 < blocks < 2**31 and 0 < threads <= 1024 and shared_mem <= 48 * 1024
            codes, values = zip(*map(_marshalled, args), strict=True)
            assert "".join(codes) == signature, f"{name} takes {signature}, not {codes}"
            addresses = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
            events[f"kernel {name}"] += 1
            with _one_grid_at_a_time:
                _runtime().run_grid(thread, addresses, blocks, threads, shared_mem, has_barriers)

        return launch
