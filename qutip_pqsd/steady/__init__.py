"""What a constant equation gives without a run: its steady state, and the currents of its baths."""
