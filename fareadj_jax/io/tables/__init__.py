"""From sheets to a network or a booking history."""
