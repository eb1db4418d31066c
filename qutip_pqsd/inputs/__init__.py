"""The arguments of a call, checked and converted from any of QuTiP's forms."""
