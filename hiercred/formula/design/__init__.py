"""From terms and data to a design, which is learnt once and then applied to any rows."""
