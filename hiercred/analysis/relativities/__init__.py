"""The relativities of fits and tariffs, with their errors, as numbers for plots and tables."""
