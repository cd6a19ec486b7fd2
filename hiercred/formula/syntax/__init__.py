"""From the text of a formula to its response, fixed terms, offsets and random terms."""
