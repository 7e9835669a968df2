"""Declarations of the input files. Each accepts both the 0.9 and the 0.18 layout."""
