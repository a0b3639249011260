"""`start` returns a `NoRobot` if robot.json is unusable. Any use of it raises `ConfigError`."""

from trundle.errors import ConfigError


class NoRobot:
    def __init__(self, reason: str) -> None:
        self._reason = reason

    def __bool__(self) -> bool:
        return False

    def __repr__(self) -> str:
        return self._reason

    def __getattr__(self, name: str) -> None:
        raise ConfigError(self._reason)
