"""The rate operator, and the verdict on whether it is positive at every state."""
