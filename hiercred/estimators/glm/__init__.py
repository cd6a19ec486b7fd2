"""The fixed part of a log-link model, with its penalties and its Tweedie power."""
