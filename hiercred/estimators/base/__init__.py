"""What all estimators share: the Tweedie family, the plain GLM, and general solvers."""
