"""Runs a command with code that is made for a Zen 3, which has AVX2 but no AVX-512.

python benchmarks/without_avx512.py python benchmarks/simulators.py

That covers our kernels, PyTorch, NumPy and whatever g++ builds, such as Brian2's models.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

LIMITS = {
    "ATEN_CPU_CAPABILITY": "avx2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "OPENBLAS_CORETYPE": "Haswell",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
}
AT_START = """
import contextlib

with contextlib.suppress(ImportError):
    from llvmlite import binding

    features = binding.get_host_cpu_features()
    features.update({k: False for k in features if k.startswith(("avx512", "evex", "avx10"))})
    binding.get_host_cpu_features = lambda: features
    binding.get_host_cpu_name = lambda: "znver3"
"""


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[1] in ("-h", "--help"):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sitecustomize.py").write_text(AT_START, "utf-8")
        if compiler := shutil.which("g++"):
            wrapper = Path(folder, "g++")
            wrapper.write_text(f'#!/bin/sh\nexec "{compiler}" "$@" -march=znver3\n', "utf-8")
            wrapper.chmod(0o755)
        paths = {
            k: os.pathsep.join([folder, os.environ.get(k, "")]) for k in ("PATH", "PYTHONPATH")
        }
        sys.exit(subprocess.run(sys.argv[1:], env=os.environ | LIMITS | paths).returncode)


if __name__ == "__main__":
    main()
