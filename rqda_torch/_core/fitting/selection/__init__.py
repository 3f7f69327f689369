"""Model selection from leave-one-out distances: κ, γ and the rank."""
