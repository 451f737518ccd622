"""Booking horizons, drawn at random."""
