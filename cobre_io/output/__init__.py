"""Every file that a run writes, and reading them back."""
