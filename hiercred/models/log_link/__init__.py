"""The multiplicative Tweedie models: `glm`, `glmc` and `glmm`."""
