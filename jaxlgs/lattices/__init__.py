"""Lattices and their geometry, planned on the host."""
