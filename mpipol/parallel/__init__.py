"""MPI, signals and the sharing out of numbered tasks. Nothing here knows of cosmology."""
