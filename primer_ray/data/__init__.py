"""The data as the model sees it: the domain, regridding, the transform of rain, and the prepared store."""
