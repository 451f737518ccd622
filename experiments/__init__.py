"""Scripts that reproduce published results and measure speed."""
