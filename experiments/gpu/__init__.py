"""A model of the time that jobs would take on an A100. No GPU is needed, and none is used.

`a100` compiles a job with XLA's CUDA compiler, `loops` counts its loops' iterations by running it
on the CPU, and `kernels` adds up the compiled program's kernels over those iterations.
"""
