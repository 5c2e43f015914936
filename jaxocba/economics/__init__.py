"""Cost-effectiveness and the value of information, from a probabilistic sensitivity analysis (PSA).

A PSA has N independent draws of a model's inputs, with the costs and effects of k options in each.
The net benefit at a willingness to pay, or *price*, is price * effect - cost.

- `analysis`: `psa`, and the object that it returns.
- `sheets`, `cells`, `names` and `samples`: from users' tables to arrays.
- `frontier`: ICERs and dominance.
- `basis` and `regression`: the expected net benefit, given some inputs.
- `information`: the value of learning those inputs, with its bootstrap interval.
- `trials`: the value of a study, by its size.
- `findings`, `plots`, `report` and `export`: the answer for people.

The work is a few small regressions, so it is done in NumPy, in float64, and nothing is compiled.
"""
