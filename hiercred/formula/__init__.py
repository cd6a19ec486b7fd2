"""From the text of a formula to its response, fixed design and random terms."""
