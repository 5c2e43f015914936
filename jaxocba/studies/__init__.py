"""Many runs: replications, comparisons and sweeps."""
