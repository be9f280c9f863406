"""Readouts of unit-level experiments, and their correction for network effects."""
