"""The cases that `cobre init` writes."""
