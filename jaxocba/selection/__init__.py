"""Choosing a design, and limits on other outputs: questions that need draws of every mean.

docs/selection.md states the method. Each feasible pair of a design and a decision is an
*alternative*. With the alternatives as its decisions, the problem is an ordinary one, to which the
surrogate, the workers and the run directories apply as they are. A problem with limits and no
designs is treated as one with a single design. To read it in order:

- `alternatives`: that ordinary problem.
- `posterior`: one surrogate for each output, and their draws, design by design.
- `answers`: a design's measure in each draw, and its interval.
- `goal`: which design is the right one in a draw. `assessment` applies it after each stage.
- `acquisition`: where the next samples go.
- `stages`: the loop, by ask and tell. `jax_source` and `host_source` answer it.
- `running`: the public functions. `outcome` has what they return, and `words` says it.
"""
