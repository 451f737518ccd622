"""Derivatives of a whole network's revenue and bid prices, by the chain rule over flat arrays."""
