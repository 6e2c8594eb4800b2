"""Cut-sky spectra of the cleaned CMB, and the tensor-to-scalar ratio."""
