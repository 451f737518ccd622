"""Reading and validating tables, and writing results."""
