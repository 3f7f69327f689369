"""Pretrained image networks: loading them, and reading their stages and patches."""
