"""Markov chains, exact draws and decoding, on top of Klein's kernel."""
