"""A tariff outside Python's memory: SQL, lazy engines, workbooks and saved files."""
