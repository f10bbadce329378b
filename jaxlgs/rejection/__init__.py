"""Independent draws, by rejection from Klein."""
