"""The only package that knows JAX's primitives, its jaxprs and its unstable modules.

The rest of lmrun sees a `Closure`, which is a traced function with its data, and a `Summary` of its
operations. docs/maintainers/jax.md says what each module does, and what happens when it fails.
"""
