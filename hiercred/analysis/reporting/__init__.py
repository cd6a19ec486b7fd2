"""`report`, and its sections. They arrange tables and plots that are public by themselves."""
