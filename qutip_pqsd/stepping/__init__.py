"""The first guess at the time step, and the grid of steps."""
