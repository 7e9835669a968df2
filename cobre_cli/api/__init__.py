"""`Study`, which wires the four packages together. The other folders are its clients."""
