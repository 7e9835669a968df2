"""How code is compiled. Importing the package itself does not load numba."""

LANES = 8
"""Arrays are padded to a multiple of this, for vector instructions."""
