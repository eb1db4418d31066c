"""The equation as arrays."""
