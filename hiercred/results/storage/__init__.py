"""The saved formats, which docs/format.md describes."""
