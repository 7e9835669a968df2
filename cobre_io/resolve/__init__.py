"""From decoded files to the arrays of a `System`, with every cross-file check."""
