"""The classical credibility models and the linear mixed model."""
