"""`Tariff`: a base rate and look-up tables, from the fits to the rating engine."""
