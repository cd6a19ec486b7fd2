"""One column at a time: labels to integer codes, and text told from numbers."""
