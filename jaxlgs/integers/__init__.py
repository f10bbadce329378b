"""The discrete Gaussian over the integers."""
