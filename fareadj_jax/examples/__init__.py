"""Seeded networks and booking histories."""
