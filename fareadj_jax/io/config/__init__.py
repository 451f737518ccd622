"""The simulator's settings, in TOML and in PassengerSim's YAML."""
