"""Exact leave-one-out Mahalanobis distances of training rows, without a refit."""
