"""How fast the chains converge: δ, its bounds and its estimates."""
