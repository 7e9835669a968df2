"""The edge: bytes in any accepted form become decoded JSON and typed columns."""
