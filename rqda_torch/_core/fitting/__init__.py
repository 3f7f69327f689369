"""Statistics in, a rule out. `pipeline` lists the steps."""
