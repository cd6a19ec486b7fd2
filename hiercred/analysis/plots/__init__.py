"""Plots. matplotlib is imported on first use, and no global style is touched."""
