"""What a campaign would find, from mean spectra in place of simulations; and requirements."""
