"""Calling a Python model: in this process, in workers, or on an executor."""
