"""The figures of the report. Each function draws one `Plate`, or raises `Unsupported` with the reason."""
