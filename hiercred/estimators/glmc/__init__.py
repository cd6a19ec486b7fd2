"""The GLM with credibility, and the cross-validation of its credibility constants."""
