"""What `plot_relativities` draws in one panel: a factor, a curve or a table."""
