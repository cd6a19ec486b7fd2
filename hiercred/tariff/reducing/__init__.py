"""Make a tariff smaller: simplify it, drop a table, and price new levels by their parents."""
