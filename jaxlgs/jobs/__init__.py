"""Long runs of draws, made in chunks, that can stop and resume."""
