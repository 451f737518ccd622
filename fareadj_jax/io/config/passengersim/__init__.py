"""PassengerSim's YAML, as our settings."""
