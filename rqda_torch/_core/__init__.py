"""What the heads are made of. It imports only torch and NumPy."""
