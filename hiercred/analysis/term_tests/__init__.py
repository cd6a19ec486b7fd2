"""The tests behind `drop1`: one for each kind of term."""
