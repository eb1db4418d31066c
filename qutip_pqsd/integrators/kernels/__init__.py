"""The compiled kernels. Each reads as code for one trajectory and runs a pack: see `lanes`."""
