"""Optimisers. They see independent demand and know nothing about choice."""
