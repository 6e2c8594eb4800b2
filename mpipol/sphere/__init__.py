"""Fields on the sphere: harmonics, masks and spectra. Nothing here knows of cosmology."""
