"""The errors that a user can cause and fix."""

import re
from typing import get_args

# How torch on each device, oneDNN and OpenCV say that memory has run out, and Python that a thread has no room.
_NO_MEMORY = (
    "out of memory|can't allocate memory|not enough memory|ALLOC_FAILED|Insufficient memory|bad_alloc"
    "|could not (create|execute) a primitive$|can't start new thread"
)
_PACKAGES = {"cv2": "opencv-contrib-python-headless", "ffmpeg": "ffmpeg-python", "PIL": "pillow"}  # by their modules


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


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":  # the second is torch's
        return True
    return not isinstance(error, AdaconvError | OSError) and bool(re.search(_NO_MEMORY, str(error)))


def needs_package(error: ModuleNotFoundError) -> str:
    """A machine that only trains may lack those for video and for building."""
    module = (error.name or "").partition(".")[0]
    package = _PACKAGES.get(module, module.replace("_", "-"))
    return f"needs the package {package}, which is not installed"


def require(condition: bool, message: str) -> None:
    """Raise `AdaconvError` unless the condition holds."""
    if not condition:
        raise AdaconvError(message)


def require_choice(flag: str, value: object, choices: object) -> None:
    """Raise `AdaconvError` unless the value is one of the `Literal` type's."""
    require(value in get_args(choices), f"--{flag} must be one of {', '.join(map(str, get_args(choices)))}")
