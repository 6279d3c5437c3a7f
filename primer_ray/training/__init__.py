"""Samples, the training step, checkpoints and the fit to the validation period."""
