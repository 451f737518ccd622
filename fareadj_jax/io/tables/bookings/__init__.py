"""The forms in which people hold a booking history, and what they have in common."""
