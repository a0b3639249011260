"""Converts motion commands from millimetres and degrees to the control loop's integers."""
