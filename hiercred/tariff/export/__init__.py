"""A tariff outside Python's memory: SQL, lazy engines and workbooks."""
