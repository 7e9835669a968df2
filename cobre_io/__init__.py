"""Case folders in, output files out. Only the names exported here are public."""

from cobre_io.case import load_case

__all__ = ["load_case"]
