"""Functions of time into tables."""
