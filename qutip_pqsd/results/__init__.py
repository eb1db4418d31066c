"""What is recorded of trajectories, and the result that presents it."""
