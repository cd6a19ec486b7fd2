"""From a table of policies and a table of claims to one table: `attach_claims`."""
