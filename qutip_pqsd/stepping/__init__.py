"""The size of a step."""
