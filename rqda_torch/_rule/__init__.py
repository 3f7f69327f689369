"""The fitted rule and its forward pass."""
