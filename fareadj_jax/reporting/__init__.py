"""Charts and the HTML report. Pages rank and aggregate first, so that their size is bounded."""
