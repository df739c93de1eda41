"""Say, before pip tries, if this machine cannot have the dependencies. An argument means that they are pinned."""

import platform
import sys


def problem(pinned: bool) -> str:
    if tuple(sys.version_info) < (3, 11):
        return "adaconv needs Python 3.11 or later; set PYTHON="
    if platform.system() == "Darwin" and platform.machine() != "arm64":
        return (
            "PyTorch has no current build for Intel Macs. On Apple silicon, set PYTHON= to an arm64 Python; "
            "on an Intel Mac, use a Linux container"
        )
    if pinned and platform.system() == "Darwin" and int(platform.mac_ver()[0].split(".")[0]) < 14:
        return "The pinned PyTorch needs macOS 14. Update macOS, or add PINS= to the command to get an older PyTorch"
    return ""


if __name__ == "__main__":
    sys.exit(problem(pinned=len(sys.argv) > 1) or 0)
