"""From opened sources to one prepared store: a common domain and time axis, periods, and quality control."""
