"""What is sold: legs, paths, fares and the inputs of their demand."""
