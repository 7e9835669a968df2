"""Declarations of the input files. Each accepts every layout, which `layout` tells apart."""
