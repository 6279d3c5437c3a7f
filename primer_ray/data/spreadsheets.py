"""Keeping users' names as text in the CSV files that PRIMER writes."""


def as_text(cell: str) -> str:
    """A spreadsheet runs a cell that starts with one of these signs as a formula; after an apostrophe it is text."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
