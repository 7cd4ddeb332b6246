"""Compile the CUDA kernels with NVRTC, as CuPy does, for the A100 and the H100. No GPU is needed.

python .ci/compile_kernels.py FOLDER   # where pip put nvidia-cuda-nvrtc
"""

import ctypes
import re
import sys
from pathlib import Path

from robust_xp._native.cuda.launching import C_TYPES, compiler_options, source

ARCHITECTURES = "sm_80", "sm_90"
# CuPy adds the first. The others report each kernel's use of registers and of local memory.
OPTIONS = "-ftz=true", "--ptxas-options=-v"


def compile_log(nvrtc, code, options):
    program, size = ctypes.c_void_p(), ctypes.c_size_t()
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), code.encode(), b"kernels.cu", 0, None, None)
    encoded = (ctypes.c_char_p * len(options))(*(option.encode() for option in options))
    failed = nvrtc.nvrtcCompileProgram(program, len(options), encoded)
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    log = ctypes.create_string_buffer(size.value)
    nvrtc.nvrtcGetProgramLog(program, log)
    text = log.value.decode()
    if failed or "warning" in text:
        sys.exit(text)
    return text


def main(folder):
    ctypes.CDLL(str(next(folder.rglob("libnvrtc-builtins.so.*"))))
    nvrtc, code = ctypes.CDLL(str(next(folder.rglob("libnvrtc.so.*")))), source()
    kernels = set(re.findall(r"__global__ void (\w+)", code))
    for architecture in ARCHITECTURES:
        for dtype in C_TYPES:
            options = f"-arch={architecture}", *OPTIONS, *compiler_options(dtype)
            log = compile_log(nvrtc, code, options)
            if set(re.findall(r"Compiling entry function '(\w+)'", log)) != kernels:
                sys.exit(f"Not all of {sorted(kernels)} were compiled:\n{log}")
            # Local memory is device memory, and the model of traffic does not count it.
            if set(re.findall(r"(\d+) bytes (?:spill|stack frame)", log)) != {"0"}:
                sys.exit(f"A kernel uses local memory:\n{log}")
            registers = max(map(int, re.findall(r"Used (\d+) registers", log)))
            print(f"{architecture}, {dtype}: {len(kernels)} kernels, up to {registers} registers")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
