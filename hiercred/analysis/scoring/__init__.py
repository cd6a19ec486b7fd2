"""Price hold-out rows with any kind of model, and score the prices."""
