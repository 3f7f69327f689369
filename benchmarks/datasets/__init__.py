"""Build the benchmark tasks from their public sources."""
