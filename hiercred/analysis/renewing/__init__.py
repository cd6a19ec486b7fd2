"""A live model against new experience: `monitor` finds its drift, and `rerate` follows it."""
