"""A simulator in the style of PODS: passengers choose, and carriers learn only from their own bookings."""
