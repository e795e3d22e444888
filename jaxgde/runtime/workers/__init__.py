"""The caller's function in other processes: local ones, a Dask cluster's, or any executor's.

The modules that a worker needs import JAX only if the function does.
"""
