"""The network of the diffusion prior, which takes rain at any set of points."""
