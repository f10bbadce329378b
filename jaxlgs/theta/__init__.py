"""Theta series: the Gaussian mass of a lattice, with a certified error."""
