"""Deciding: which plan to run, whether to refine it, when to stop, and what to warn of."""
