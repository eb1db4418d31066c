"""From a generator to moving trajectories: steps, random streams and kernels. No Qobj."""
