"""Fake MicroPython modules that reproduce each port's behaviour."""
