"""Compiles CUDA source with NVIDIA's own compiler, which needs no GPU."""

import re

from cuda.bindings import nvrtc

ARCHITECTURES = ("sm_70", "sm_80", "sm_90")
CUPY_OPTIONS = [b"--std=c++11", b"-ftz=true"]  # the oldest dialect that CuPy asks for


def resources(source, architecture):
    """For each kernel, its registers, and the bytes that it spills or keeps on its stack."""
    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernels.cu", 0, [], [])
    # NVRTC's own cache would answer without the assembler's report.
    options = [
        *CUPY_OPTIONS,
        f"-arch={architecture}".encode(),
        b"--ptxas-options=-v",
        b"--no-cache",
    ]
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    nvrtc.nvrtcDestroyProgram(program)
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log.decode()
    reports = re.findall(
        r"entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores.*?(\d+) reg",
        log.decode(),
        re.S,
    )
    assert len(reports) == len(re.findall("^KERNEL ", source, re.M)), log.decode()
    return {name: (int(used), int(stack) + int(spill)) for name, stack, spill, used in reports}
