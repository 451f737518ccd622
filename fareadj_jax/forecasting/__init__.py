"""From bookings and choices to demand. Nothing here reads or writes a file."""
