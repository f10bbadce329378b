"""Plumbing that knows nothing of lattices: arrays, checks, random bits, devices."""
