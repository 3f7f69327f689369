"""Temperature scaling with a bias for each class, which turns distances into logits."""
