"""An experiment: its channels, what it does to the sky, and the spectra that it measures."""
