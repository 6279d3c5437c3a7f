"""Events, member noise, sampling and the ensemble store."""
