"""Optimisers that take demand as certain."""
