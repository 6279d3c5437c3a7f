"""Mollified diffusion: schedule, objective, samplers and the ways of conditioning."""
