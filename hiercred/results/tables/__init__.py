"""The tables that a fit shows: by level, by term and by row, and its summary."""
