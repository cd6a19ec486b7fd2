"""`Premium`: the tariffs of several perils, with expenses, limits on change and a minimum."""
