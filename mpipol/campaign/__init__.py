"""Many simulations: their parameters, set-up, cost, running, resuming and merging."""
