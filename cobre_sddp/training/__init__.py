"""Training: the loop, its two passes, the stopping rules and the record of a run."""
