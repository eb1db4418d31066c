"""The steady state of a constant equation, and the currents of its baths."""
