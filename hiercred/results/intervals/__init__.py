"""Intervals for premiums and rating tables, from what a fit has recorded. They need no rows."""
