"""Finding the terms: `add1` ranks the candidates for a fit, and `search` adds them in rounds."""
