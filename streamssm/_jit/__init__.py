"""How kernels are compiled and cached. Every use of Numba's or llvmlite's internals is in this package."""
