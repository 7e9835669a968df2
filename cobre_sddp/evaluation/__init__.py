"""What a policy costs: simulation, and bounds from above."""
