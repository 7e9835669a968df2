"""Questions that an output folder alone can answer."""
