"""Whether members look like rain: their intensities, spectra, correlations and climate."""
