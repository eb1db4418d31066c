"""The running of a plan: blocks of trajectories are stepped, and what they give is added up."""
