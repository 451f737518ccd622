"""Demand models. Each one comes down to the sales that an offer set brings."""
