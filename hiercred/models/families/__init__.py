"""The binomial, the negative binomial and random slopes, for `glm`, `glmm` and `search`."""
