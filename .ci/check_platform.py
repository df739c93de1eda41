"""Say, before pip tries, if this machine cannot have the dependencies."""

import platform
import sys


def problem() -> str:
    if tuple(sys.version_info) < (3, 11):
        return "adaconv needs Python 3.11 or later; set PYTHON="
    if platform.system() == "Darwin" and platform.machine() != "arm64":
        return (
            "PyTorch has no current build for Intel Macs. On Apple silicon, set PYTHON= to an arm64 Python; "
            "on an Intel Mac, use a Linux container"
        )
    if platform.system() == "Darwin" and int(platform.mac_ver()[0].split(".")[0]) < 15:
        return "adaconv needs OpenCV 5.1, which is built only for macOS 15. Update macOS, or use a Linux container"
    return ""


if __name__ == "__main__":
    sys.exit(problem() or 0)
