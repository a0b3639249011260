"""Trundle's exception types."""


class Fault(Exception):
    """A move could not finish. The motors are off and the queue is empty."""


class ConfigError(ValueError):
    """The configuration is invalid. Each line of the message names a key and its fix."""
