"""Simulators that JAX cannot trace: Python functions, and programs outside Python."""
