"""Errors and warnings that the command line prints without a traceback."""

import sys


class UserError(ValueError):
    """An error that the user can fix. The message names the cause and the fix."""


def print_warning(*messages: str) -> None:
    for message in messages:
        print(f"trundle: warning: {message}", file=sys.stderr)
