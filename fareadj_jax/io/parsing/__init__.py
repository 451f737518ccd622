"""From the cells of a sheet to checked columns of names and numbers."""
