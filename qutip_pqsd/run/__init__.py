"""Where the stages meet: the choice of method and rank, the time loop, and the ensemble."""
