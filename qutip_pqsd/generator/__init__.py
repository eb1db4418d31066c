"""From QuTiP's inputs to a `Generator`: H and signed channels, as plain arrays."""
