"""A forecast for each date: the calendar, and the update from bookings on hand."""
