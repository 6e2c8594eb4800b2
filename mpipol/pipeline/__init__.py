"""The one route from maps, simulated or observed, to spectra, angles, components and r."""
