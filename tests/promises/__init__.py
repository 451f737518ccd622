"""The inputs, cases and tools of `tests/test_interface.py`."""
