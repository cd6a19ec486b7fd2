"""Classical credibility: hierarchical, crossed, regression and Bayesian."""
