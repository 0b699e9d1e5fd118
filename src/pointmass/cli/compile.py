"""`pointmass compile`."""

import argparse
import os
import sys
import time
from collections.abc import Sequence

from pointmass.errors import InputError


def main(arguments: Sequence[str]) -> None:
    description = (
        "Compile all kernels ahead, so that no later run waits for them. They are kept for this version of pointmass "
        "and this kind of processor, in the folder that NUMBA_CACHE_DIR names, or else beside the package."
    )
    argparse.ArgumentParser("pointmass compile", description=description).parse_args(arguments)

    from pointmass._runtime.compute import peak
    from pointmass._runtime.kernels import CachedDispatcher, compiling_at_once
    from pointmass.cli.rehearsals import REHEARSALS, rehearse

    if not isinstance(peak, CachedDispatcher):
        raise InputError("NUMBA_DISABLE_JIT is set, so nothing can be compiled")
    if peak.disk is None:
        raise InputError("there is nowhere to keep the kernels; set NUMBA_CACHE_DIR to a writable folder")
    start = time.perf_counter()
    with compiling_at_once():
        for number, name in enumerate(REHEARSALS, 1):
            print(f"compiling {number}/{len(REHEARSALS)}: {name}", file=sys.stderr, flush=True)
            rehearse(name)
    used = [kernel for kernel in CachedDispatcher.instances if kernel.overloads]
    if not all(kernel.disk and kernel.disk.holds_code() for kernel in used):
        raise OSError(f"not all kernels could be written to {peak.disk.cache_path}; is the disk full?")
    folder = os.path.commonpath([kernel.stats.cache_path for kernel in used])
    fresh = sum(bool(kernel.stats.cache_misses) for kernel in used)
    print(f"Compiled {fresh} kernels in {time.perf_counter() - start:.0f} s. All are kept under {folder}")
