"""Calibrating sell-up on a booking history."""
