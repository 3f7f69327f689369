"""The config files that `rqda-torch --config NAME` finds by name."""
