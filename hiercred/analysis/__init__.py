"""Functions on fits: balance, comparison, scores and plots."""
