"""The five figures of Bejaoui et al., redrawn with this package."""
