"""All the compiled code.

A kernel for kets reads as code for one trajectory, and runs a pack of eight: see ``lanes.py``.
"""
