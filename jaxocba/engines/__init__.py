"""The engines, which spend a budget of samples on a JAX simulator as a policy directs.

A policy gives each scenario a *score* and a *pick*, from that scenario's samples alone. Algorithm 1
of Wang, Xu, Hu and Chen (2022) samples the pick of the scenario with the highest score, scores that
scenario again, and repeats. Ties go to the lowest scenario. In this package "Algorithm 1" means
that loop under any policy, and "level" has nothing to do with the level of a VaR.

The *sequential engine* does just that, with a tournament tree to find the highest score. It defines
the right answer, but one sample at a time leaves the vector units idle. The *level engine* draws
the same samples with many scenarios in flight, by speculative execution and rollback.

Why the level engine is exact
-----------------------------
A sample's random key depends only on its scenario, its decision and its index in that cell. So each
scenario i has a fixed sequence of scores s(i, 0), s(i, 1), ..., whatever the others do, where
s(i, t) is its score before its further sample number t. The *level* of that sample is the running
minimum L(i, t) = min(s(i, 0), ..., s(i, t)).

Claim: Algorithm 1 draws samples in order of falling level, then rising scenario, then time.

Proof: Suppose that every scenario's score equals the level of its next sample, as at the start, and
that scenario i is chosen with the score λ. Every other score is lower, or equal in a later
scenario, so this sample is the first undrawn one in the stated order. No other score changes, so i
is chosen again for as long as its score is at least λ. Those samples all have the level λ, and come
next in the order too. When its score falls below λ, that is a new minimum, and the supposition
holds again.

The state after any budget is therefore a *cut*: the first so many samples in that order. For
example, with the scores

    scenario 0:  5  7  3  4    whose levels are  5  5  3  3
    scenario 1:  6  4  8  2    whose levels are  6  4  4  2

Algorithm 1 samples the scenarios 1, 0, 0, 1, 1, 0, 0, 1, at the levels 6, 5, 5, 4, 4, 3, 3, 2. The
cut for a budget of 4 has two samples of each. It can be found after both rows have been computed,
independently and in parallel.

How it finds the cut
--------------------
1. Speculate. Each *lane* of a vectorised step takes a scenario with a high level, and draws a
   *block* of consecutive samples for it. One block in every lane is a *round*. A *log* records each
   sample's level and decision, and the scenario's moments before each block.
2. Stop. Levels never rise, so a logged sample that precedes every scenario's next sample has its
   final place in the order. It is *committed*. Speculation ends when enough samples are.
3. Cut. Bisection on the level finds how many samples of each scenario lie within the budget.
4. Roll back. Each scenario returns to the start of the block in which its share ends, and replays
   the samples of that block that it keeps. `Result.discarded` counts the work that was wasted.

The log's size is bounded, so a long run repeats these steps. Each repetition is a *window*. Far
from a checkpoint, a window is *coarse*, and logs only one level for many samples: see `level.py`.

Both engines call the same step function, and in float64 they give identical results. In float32 XLA
may round a score differently in the two programs, so scores that agree to about seven digits may
swap. One scenario's samples are serial, so the level engine gains little where one scenario takes
most of the budget.

Other terms
-----------
A *stage* is one call of an engine, during which the threshold and the scenarios' weights are fixed.
A *checkpoint* is a number of samples at which the estimate is recorded. For that, an engine reports
each scenario's *verdict*: whether any decision's sample mean is above the threshold. Engines see
outputs whose sign makes larger better, so under `best="min"` the user's verdict is the opposite. A
*rank* is a score's bits as an integer, which sorts as the score does, and levels are stored as
ranks. In shapes, n counts scenarios and k decisions, and `steps` is the length of a block.

The files, in reading order
---------------------------
    stage        what an engine takes and returns, and how scenarios are scored
    simulator    a JAX simulator as the source of samples
    step         one more sample in each of some scenarios: the inner loop of both engines
    tables       how those scenarios' cells are stored meanwhile, on a CPU and on a GPU
    sequential   the sequential engine, with `tree`, its tournament tree
    level        the level engine: its windows and the rollback (step 4)
    speculation  steps 1 and 2
    log          the log, and the bisection of step 3
    round_robin  a short cut for policies whose allocation among scenarios is known beforehand
    engine       the initial stage, and the choice among `sequential`, `level` and `round_robin`
    planning     the choice of an engine and of its buffers' sizes, which changes only the speed
    batches      Algorithm 1 for outputs that come from outside JAX
    rule         the engine of a `Rule`, which sees all scenarios at once
    systematic   the surrogate's engine, which samples cells in given proportions

Some calls only steer the compiler (see `jaxocba._xla`). To follow the algorithm, read `fence(x)`,
`batch_max(x)` and `batch_min(x)` as `x`, `grouped_call(f, x)` as `f(x)`, and
`merge_runs_into_lanes(f)` as `f`. A *run* there is one replication under `vmap`.
On one device, `shards.sum(x)` is `x.sum()`, and likewise `max` and `min`, while `shards.number(x)`
and `shards.gather(x)` are `x`. `take` and `put` read and write the same rows of a pytree's leaves.
"""
