"""Searching for near and short points."""
