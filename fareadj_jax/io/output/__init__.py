"""Writing results without losing anything of the user's."""
