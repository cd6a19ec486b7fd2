"""`Fit.update`: new experience for a fit whose coefficients and constants are held."""
