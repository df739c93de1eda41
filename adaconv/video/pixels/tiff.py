"""TIFF files of grey or RGB, by tifffile."""

import io
from collections.abc import Callable

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

_COLOURS = {PHOTOMETRIC.MINISBLACK: 1, PHOTOMETRIC.MINISWHITE: 1, PHOTOMETRIC.RGB: 3}  # channels
_ORIENTATION = 274  # a tag, with the values of Exif's


def decode(data: bytes, check_size: Callable[[int, int], None]) -> tuple[np.ndarray, int] | None:
    """The first picture as it is stored, as `read_image` gives it, and its orientation.

    None if it is of another kind, such as a palette, CMYK, YCbCr or a fax. Raises `ValueError` if it is damaged.
    """
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        page = file.pages.first
        colours = _COLOURS.get(page.photometric)  # type: ignore[call-overload]
        if not colours or page.bitspersample not in (8, 16, 32, 64):
            return None
        check_size(page.imagewidth, page.imagelength)
        planes, _, height, width, interleaved = page.shaped
        stored = page.asarray(squeeze=False)[:, 0]
        orientation, extras = page.tags.valueof(_ORIENTATION, 1), page.extrasamples
        is_negative = page.photometric == PHOTOMETRIC.MINISWHITE and stored.dtype.kind == "u"
    samples = np.moveaxis(stored, 0, 2).reshape(height, width, planes * interleaved)
    image = ~samples[..., :colours] if is_negative else samples[..., :colours]
    if not extras and samples.shape[2] == colours + 1:  # as OpenCV writes alpha
        extras = (EXTRASAMPLE.ASSOCALPHA if image.dtype.kind == "f" else EXTRASAMPLE.UNASSALPHA,)
    place = next((place for place, kind in enumerate(extras) if kind != EXTRASAMPLE.UNSPECIFIED), None)
    if place is None:
        return image, orientation
    rgb, alpha, extra = np.broadcast_to(image, (height, width, 3)), samples[..., [colours + place]], extras[place]
    if image.dtype.kind == "f" and extra == EXTRASAMPLE.UNASSALPHA:
        rgb = rgb * alpha
    elif image.dtype.kind == "u" and extra == EXTRASAMPLE.ASSOCALPHA:
        white = np.iinfo(image.dtype).max
        rgb = np.rint(rgb * (white / np.maximum(alpha, 1))).clip(0, white).astype(image.dtype)
    return np.dstack([rgb, alpha]), orientation


def encode(image: np.ndarray) -> bytes:
    is_linear, channels = image.dtype.kind == "f", image.shape[2]
    alpha = EXTRASAMPLE.ASSOCALPHA if is_linear else EXTRASAMPLE.UNASSALPHA
    data = io.BytesIO()
    tifffile.imwrite(
        data,
        image if channels > 1 else image[..., 0],
        photometric=PHOTOMETRIC.RGB if channels > 1 else PHOTOMETRIC.MINISBLACK,
        extrasamples=[alpha] if channels == 4 else None,
        compression=None if is_linear else "lzw",
        predictor=not is_linear,
        metadata=None,
    )
    return data.getvalue()
