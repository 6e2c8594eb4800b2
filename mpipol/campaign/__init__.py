"""Many simulations: their set-up, one of them as a function, their distribution over MPI."""
