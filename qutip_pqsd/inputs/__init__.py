"""QuTiP's forms of input, checked."""
