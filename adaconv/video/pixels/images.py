"""Reading and writing image files."""

import io
import warnings
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from adaconv.console import log
from adaconv.errors import AdaconvError, require
from adaconv.files import atomic_write, refuse_lfs_pointer
from adaconv.video.pixels.orientation import Orientation

MAX_IMAGE_PIXELS = 70_000_000  # above a full-frame camera's 61
_EXIF_ORIENTATION = 0x0112
_PNG_METADATA = (b"eXIf", b"tEXt", b"zTXt", b"iTXt")  # the chunks that can hold it
_TURNS = {
    2: Orientation(flip_x=True),
    3: Orientation(flip_x=True, flip_y=True),
    4: Orientation(flip_y=True),
    5: Orientation(True),
    6: Orientation(True, flip_x=True),
    7: Orientation(True, flip_x=True, flip_y=True),
    8: Orientation(True, flip_y=True),
}
_DEEP = {".png", ".tif", ".tiff"}
_WITH_ALPHA = _DEEP | {".webp"}
SUFFIXES = sorted(_WITH_ALPHA | {".jpg", ".jpeg", ".bmp"})


def image_size(path: Path) -> tuple[int, int]:
    """Width and height as stored, from the header. Raises `AdaconvError` if it is too large."""
    limit = f"the limit is {MAX_IMAGE_PIXELS // 10**6} megapixels"
    try:
        with (
            warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
            Image.open(path) as image,
        ):
            width, height = image.size
    except Image.DecompressionBombError:
        raise AdaconvError(f"{path} is too large; {limit}") from None
    require(width * height <= MAX_IMAGE_PIXELS, f"{path} is too large, at {width}x{height}; {limit}")
    return width, height


def read_image(path: Path) -> np.ndarray:
    """Upright (height, width, channels), uint8 or uint16: grey, RGB or RGBA."""
    require(path.is_file(), f"{path} does not exist, or is not a file; check the path")
    refuse_lfs_pointer(path)
    with suppress(OSError):  # OpenCV reads some files that Pillow does not
        image_size(path)
    data = path.read_bytes()
    image = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED) if data else None
    if image is None or image.dtype not in (np.uint8, np.uint16):
        raise AdaconvError(f"{path} is not an 8- or 16-bit image; give two images, or one video")
    return _exif_orientation(data).apply(_swap_red_and_blue(np.atleast_3d(image)))


def _exif_orientation(data: bytes) -> Orientation:
    with suppress(OSError, Image.DecompressionBombError), Image.open(io.BytesIO(data)) as image:
        if image.format == "PNG" and not any(chunk in data for chunk in _PNG_METADATA):
            return Orientation()  # Pillow would decode the whole image to look for them
        if image.format != "TIFF":  # which OpenCV has turned already
            return _TURNS.get(image.getexif().get(_EXIF_ORIENTATION, 1), Orientation())
    return Orientation()


def read_rgb(path: Path) -> np.ndarray:
    """Upright uint8 RGB, whatever the file holds."""
    return eight_bit(widen(read_image(path), 3, None)[..., :3])


def write_image(path: Path, image: np.ndarray) -> None:
    with atomic_write(path) as temporary:
        temporary.write_bytes(encode_image(image, checked_suffix(path)))


def encode_image(image: np.ndarray, suffix: str) -> bytes:
    if image.shape[2] == 4 and suffix not in _WITH_ALPHA:
        log.warning("%s cannot hold alpha; use .png to keep it", suffix)
        image = image[..., :3]
    if image.dtype == np.uint16 and suffix not in _DEEP:
        log.warning("%s cannot hold 16 bits; use .png to keep them", suffix)
        image = eight_bit(image)
    return cv2.imencode(suffix, _swap_red_and_blue(image))[1].tobytes()


def checked_suffix(path: Path) -> str:
    require(path.suffix.lower() in SUFFIXES, f"{path} must end in one of {', '.join(SUFFIXES)}")
    return path.suffix.lower()


def _swap_red_and_blue(image: np.ndarray) -> np.ndarray:
    return image if image.shape[2] < 3 else image[..., [2, 1, 0, 3][: image.shape[2]]]


def eight_bit(image: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(image if image.dtype == np.uint8 else np.rint(image / 257).astype(np.uint8))


def widen(image: np.ndarray, channels: int, dtype: np.dtype | None) -> np.ndarray:
    """With at least this many channels, and this depth. It never narrows."""
    if dtype == np.uint16 and image.dtype == np.uint8:
        image = image.astype(np.uint16) * 257
    if image.shape[2] == 1 and channels > 1:
        image = image.repeat(3, 2)
    if image.shape[2] < channels:
        image = np.dstack([image, np.full(image.shape[:2], np.iinfo(image.dtype).max, image.dtype)])
    return image
