"""The one fault of a layout that no setting mends."""

from primer_ray.errors import InputError


class NoOverlapError(InputError):
    """The sources share no place, or no time."""
