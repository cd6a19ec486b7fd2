"""From the user's table to checked, coded and summed cells."""
