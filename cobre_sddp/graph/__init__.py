"""The policy graph (Dowson, 2020): nodes, what follows them, and the state between them."""
