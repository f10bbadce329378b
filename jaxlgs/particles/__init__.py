"""Sequential Monte Carlo over Klein's levels."""
