"""Running a plan: the methods, and the blocks of trajectories that they step."""
