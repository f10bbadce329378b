"""Markov chains on top of Klein's kernel."""
