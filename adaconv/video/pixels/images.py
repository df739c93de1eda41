"""Reading and writing image files."""

import io
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from adaconv.console import log
from adaconv.errors import AdaconvError, require
from adaconv.files import atomic_write, refuse_lfs_pointer
from adaconv.video.pixels.linear import for_display, from_display
from adaconv.video.pixels.orientation import Orientation

MAX_IMAGE_PIXELS = 70_000_000  # above a full-frame camera's 61
_LIMIT = f"the limit is {MAX_IMAGE_PIXELS // 10**6} megapixels"
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_EXIF_ORIENTATION = 0x0112
_PNG_METADATA = (b"eXIf", b"tEXt", b"zTXt", b"iTXt")  # the chunks that can hold an orientation
_TURNS = {
    2: Orientation(flip_x=True),
    3: Orientation(flip_x=True, flip_y=True),
    4: Orientation(flip_y=True),
    5: Orientation(True),
    6: Orientation(True, flip_x=True),
    7: Orientation(True, flip_x=True, flip_y=True),
    8: Orientation(True, flip_y=True),
}
STUDIO = (".dpx", ".exr")
_DEEP = {".png", ".tif", ".tiff", *STUDIO}
JPEG, TIFF = (".jpg", ".jpeg"), (".tif", ".tiff")
_WITH_ALPHA = {*_DEEP, ".webp"}
SUFFIXES = sorted({*_WITH_ALPHA, *JPEG, ".bmp"})
EVERYDAY_SUFFIXES = sorted(set(SUFFIXES) - set(STUDIO))
LINEAR_SUFFIXES = (".exr", *TIFF)  # they can hold floating-point values
JPEG_QUALITY = 95
CLIPPING = "Writing linear values as sRGB, and clipping those above 1; use .exr to keep them"


def image_size(path: Path) -> tuple[int, int]:
    """Width and height as stored, from the header. Raises `AdaconvError` if it is too large."""
    try:
        with (
            warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
            Image.open(path) as image,
        ):
            width, height = image.size
    except Image.DecompressionBombError:
        raise AdaconvError(f"{path} is too large; {_LIMIT}") from None
    _check_size(path, width, height)
    return width, height


def _check_size(path: Path, width: int, height: int) -> None:
    require(width * height <= MAX_IMAGE_PIXELS, f"{path} is too large, at {width}x{height}; {_LIMIT}")


def read_image(path: Path, *, as_format_4: bool = False) -> np.ndarray:
    """Upright (height, width, channels), uint8, uint16, or floating-point and linear: grey, RGB or RGBA.

    Datasets up to format 4 have OpenCV read every TIFF, which garbles some.
    """
    require(path.is_file(), f"{path} does not exist, or is not a file; check the path")
    refuse_lfs_pointer(path)
    data, suffix = path.read_bytes(), path.suffix.lower()
    image = None
    if suffix in STUDIO or (data.startswith(_TIFF_STARTS) and not as_format_4):
        image = _decode_studio_file(path, data)
    if image is None and data and suffix not in STUDIO:
        with suppress(OSError):  # OpenCV reads some files that Pillow does not
            image_size(path)
        image = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
        image = image if image is None else _exif_orientation(data).apply(_swap_red_and_blue(np.atleast_3d(image)))
    if image is None or image.dtype not in (np.uint8, np.uint16, np.float16, np.float32):
        remedy = "it may be damaged" if suffix in SUFFIXES else "give two images, or one video"
        raise AdaconvError(f"{path} is not an 8-bit, 16-bit or floating-point image; {remedy}")
    return image


def _decode_studio_file(path: Path, data: bytes) -> np.ndarray | None:
    """Each library is imported only when it is needed. None for a kind of TIFF that is left to OpenCV."""
    try:
        if path.suffix.lower() == ".exr":
            from adaconv.video.pixels import exr

            return exr.decode(data, partial(_check_size, path))
        if path.suffix.lower() == ".dpx":
            from adaconv.video.pixels import dpx

            return dpx.decode(data)
        from adaconv.video.pixels import tiff

        found = tiff.decode(data, partial(_check_size, path))
    except (AdaconvError, ImportError, MemoryError):
        raise
    except Exception as error:  # each codec has errors of its own
        raise AdaconvError(f"{path} is damaged, or of a kind that cannot be read ({error})") from None
    return _TURNS.get(found[1], Orientation()).apply(found[0]) if found else None


def read_like(files: list[Path]) -> Callable[[int], np.ndarray]:
    """A function that reads one of them by its number, with the channels and the type of the first."""
    like = read_image(files[0])
    shape, dtype = like.shape, like.dtype

    def read(index: int) -> np.ndarray:
        file, first = files[index], files[0].name
        image = widen(read_image(file), shape[2], dtype)
        size = f"{image.shape[1]}x{image.shape[0]}"
        require(image.shape[:2] == shape[:2], f"{file} is {size}, and {first} is {shape[1]}x{shape[0]}; resize them")
        require(
            (image.shape, image.dtype) == (shape, dtype),
            f"{file} has more channels or bits than {first}; convert them alike",
        )
        return image

    return read


def is_linear(image: np.ndarray) -> bool:
    return image.dtype.kind == "f"


def is_upright_jpeg(path: Path) -> bool:
    return path.suffix.lower() in JPEG and _exif_orientation(path.read_bytes()) == Orientation()


def _exif_orientation(data: bytes) -> Orientation:
    with suppress(OSError, Image.DecompressionBombError), Image.open(io.BytesIO(data)) as image:
        if image.format == "PNG" and not any(chunk in data for chunk in _PNG_METADATA):
            return Orientation()  # Pillow would decode the whole image to look for them
        if image.format != "TIFF":  # which OpenCV has turned already
            return _TURNS.get(image.getexif().get(_EXIF_ORIENTATION, 1), Orientation())
    return Orientation()


def read_rgb(path: Path, *, as_format_4: bool = False) -> np.ndarray:
    """Upright uint8 RGB, from a file of any channels."""
    image = read_image(path, as_format_4=as_format_4)
    require(not is_linear(image), f"{path} is a floating-point image, which only `interpolate` takes; convert it")
    return eight_bit(widen(image, 3, None)[..., :3])


def write_image(path: Path, image: np.ndarray, like: Path | None = None) -> None:
    suffix = checked_suffix(path)
    warn_of_losses(image, suffix)
    with atomic_write(path) as temporary:
        temporary.write_bytes(encode_image(image, suffix, like))


def warn_of_losses(image: np.ndarray, suffix: str) -> None:
    if image.shape[2] == 4 and suffix not in _WITH_ALPHA:
        log.warning("%s cannot hold alpha; use .png to keep it", suffix)
    if is_linear(image) and suffix not in LINEAR_SUFFIXES:
        log.warning(CLIPPING)
    if image.dtype == np.uint16 and suffix not in _DEEP:
        log.warning("%s cannot hold 16 bits; use .png to keep them", suffix)


def encode_image(image: np.ndarray, suffix: str, like: Path | None = None) -> bytes:
    """`like` is a source. If it has the same format, a DPX file gets its depth and curve, and a JPEG its profile."""
    if suffix == ".exr":
        from adaconv.video.pixels import exr

        return exr.encode(image if is_linear(image) else from_display(image))
    if is_linear(image):
        image = image.astype(np.float32) if suffix in TIFF else for_display(image)
    image = image if suffix in _WITH_ALPHA else image[..., :3]
    image = image if suffix in _DEEP else eight_bit(image)
    if suffix == ".dpx":
        from adaconv.video.pixels import dpx

        return dpx.encode(image, like if like and like.suffix.lower() == suffix else None)
    if suffix in TIFF:
        from adaconv.video.pixels import tiff

        return tiff.encode(image)
    if suffix in JPEG:
        return _jpeg(image, like if like and like.suffix.lower() in JPEG else None)
    return cv2.imencode(suffix, _swap_red_and_blue(image))[1].tobytes()


def _jpeg(image: np.ndarray, like: Path | None) -> bytes:
    picture, profile = Image.fromarray(image if image.shape[2] > 1 else image[..., 0]), None
    if like:
        with suppress(OSError), Image.open(like) as source:
            profile = source.info.get("icc_profile") if source.mode == picture.mode else None
    data = io.BytesIO()
    picture.save(data, "JPEG", quality=JPEG_QUALITY, subsampling="4:4:4", icc_profile=profile)
    return data.getvalue()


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
    if dtype is not None and dtype.kind == "f":
        image = image if is_linear(image) else from_display(image)
        image = image.astype(np.promote_types(image.dtype, dtype))
    if image.shape[2] == 1 and channels > 1:
        image = image.repeat(3, 2)
    if image.shape[2] < channels:
        opaque = 1 if is_linear(image) else np.iinfo(image.dtype).max
        image = np.dstack([image, np.full(image.shape[:2], opaque, image.dtype)])
    return image
