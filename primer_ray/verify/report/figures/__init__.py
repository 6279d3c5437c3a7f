"""The figures of the report. Each function draws one `ReportFigure`, or raises `Unsupported` with the reason."""
