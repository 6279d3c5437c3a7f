"""The settings that are fitted on the validation period once the weights are trained, so that nobody tunes."""
