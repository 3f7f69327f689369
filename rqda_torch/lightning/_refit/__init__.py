"""The callback's private pass over the data."""
