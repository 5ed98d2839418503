"""Compiled loops, cached on disk. Importing any of them loads Numba."""

from nessfp.support.compilation import kernel

# These kernels allocate nothing, so they go without reference counts, which would cost more than a step.
entry_kernel = kernel(_nrt=False)
# Inlined, since handing over a tuple of arrays costs as much as stepping dozens of paths.
# Only other kernels may call these two kinds: a wrapper for Python would double the time to compile them.
inner_kernel = kernel(_nrt=False, forceinline=True, no_cpython_wrapper=True)
outlined_kernel = kernel(_nrt=False, no_cpython_wrapper=True)
