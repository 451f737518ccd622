"""Monte Carlo runs of a method's controls against the scenario's own demand."""
