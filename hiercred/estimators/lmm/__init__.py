"""The linear mixed model, and the factorisation that all mixed models share."""
