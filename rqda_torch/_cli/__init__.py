"""The `rqda-torch` command."""
