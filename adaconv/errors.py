"""The errors that a user can cause and fix."""

from typing import get_args


class AdaconvError(Exception):
    """A problem with the input or the environment. The message gives the cause and the remedy."""


class UnusableVideo(AdaconvError):
    """A verdict on a file: trying again would give the same answer."""

    def __init__(self, reason: str, detail: str = "") -> None:
        super().__init__(reason, detail)
        self.reason = reason
        self.detail = detail

    def __str__(self) -> str:
        return f"{self.reason} ({self.detail})" if self.detail else self.reason


def require(condition: bool, message: str) -> None:
    """Raise `AdaconvError` unless the condition holds."""
    if not condition:
        raise AdaconvError(message)


def require_choice(flag: str, value: object, choices: object) -> None:
    """Raise `AdaconvError` unless the value is one of the `Literal` type's."""
    require(value in get_args(choices), f"--{flag} must be one of {', '.join(map(str, get_args(choices)))}")
