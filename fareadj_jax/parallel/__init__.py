"""Batching: ragged data in padded shapes, spread over threads, devices and hosts."""
