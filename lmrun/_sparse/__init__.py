"""Sparse linear algebra on the host, for `auto` and for the standard errors.

Its modules load SciPy's sparse arrays and Numba, so import them only where they are needed.
"""
