"""Klein's algorithm: the one kernel that every sampler calls."""
