"""The problem, the addresses of samples, their moments, and how a run can fail."""
