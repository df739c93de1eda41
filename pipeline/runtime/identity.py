"""What has to be the same on every machine of a cluster, for its tasks to understand each other and agree."""

import hashlib
import platform
from pathlib import Path

import av
import cv2

import adaconv.version as version


def identity() -> str:
    """The version, a digest of the builder's code, and the libraries that decode and measure.

    A version alone would not do: every commit between two releases has the same one.
    """
    package = Path(version.__file__).parent
    pipeline = Path(__file__).parents[1]
    files = sorted(package.glob("*.py"))
    for folder in (package / "dataset", package / "video", pipeline):
        files += sorted(folder.rglob("[!.]*.py"), key=Path.as_posix)
    digest = hashlib.sha256()
    for file in files:
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return f"{version.__version__} (code {digest.hexdigest()[:8]}, PyAV {av.__version__}, OpenCV {cv2.__version__})"


def processor() -> str:
    """What decides the last bits of a rescaled patch and of its scores: OpenCV has other code for each of these."""
    if not cv2.ipp.useIPP():
        return platform.machine()
    return f"{platform.machine()} with {cv2.ipp.getIppVersion()}"


AS_IMPORTED = identity()  # a worker that has been running since before an upgrade still has the old code
