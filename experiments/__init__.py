"""Figures, studies and benchmarks. Run each with `python -m experiments.NAME`."""
