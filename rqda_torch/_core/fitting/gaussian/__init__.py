"""The rules of Bejaoui et al. (2020), which assume Gaussian classes and need no held-out scores."""
