"""From files, archives, folders and data frames to sheets of cells."""
