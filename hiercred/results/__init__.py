"""The fitted model: prediction, tables, summary, export and storage."""
