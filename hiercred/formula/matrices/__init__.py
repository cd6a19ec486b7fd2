"""The design matrix and its products, in numbers only. The estimators work with these."""
