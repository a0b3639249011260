"""Runs the unmodified firmware on CPython, with a fake chip and a model of the robot."""
