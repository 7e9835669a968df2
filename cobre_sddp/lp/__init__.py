"""Linear programs with cuts, and the two solvers of them. Nothing here knows of hydropower."""
