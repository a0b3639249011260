"""Recorded runs: reading them, replaying them and fitting a robot's geometry to them."""

from trundle_tools.logs.log import Log
from trundle_tools.logs.reader import parse_log, read_log

__all__ = ["Log", "parse_log", "read_log"]
