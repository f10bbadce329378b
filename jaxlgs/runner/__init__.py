"""Running many chains, and judging the result."""
