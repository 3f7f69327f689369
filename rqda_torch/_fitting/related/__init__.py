"""Find rows that are not independent, where no groups say so. `search` lists the steps."""
