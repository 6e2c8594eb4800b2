"""What is on the sky: the CMB and the Galactic foregrounds."""
