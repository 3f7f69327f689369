"""Accuracy, speed and memory of the head beside its peers. Run `python -m benchmarks --help`."""
