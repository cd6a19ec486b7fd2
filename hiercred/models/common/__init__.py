"""What every fitting function does: check the arguments, and assemble the `Fit`."""
