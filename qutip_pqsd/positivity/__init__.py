"""The rate operator, and whether it is positive at every state."""
