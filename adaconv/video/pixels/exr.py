"""OpenEXR files, by the format's own library."""

import io
from collections.abc import Callable

import numpy as np
import OpenEXR

_NAMES = {1: "Y", 3: "RGB", 4: "RGBA"}  # of the channels, by their number


def decode(data: bytes, check_size: Callable[[int, int], None]) -> np.ndarray:
    """The display window of the first part. Raises `ValueError` if it is damaged, or has no grey or RGB channels."""
    with OpenEXR.File(io.BytesIO(data), header_only=True) as file:
        (corner, end), (data_corner, data_end) = (
            np.array(file.header()[name], int) for name in ("displayWindow", "dataWindow")
        )
    for size in (end - corner + 1, data_end - data_corner + 1):
        check_size(*size.tolist())
    with OpenEXR.File(io.BytesIO(data), separate_channels=True) as file:
        if not file.parts:
            raise ValueError("its pixels do not decode")
        channels = {name.upper(): channel.pixels for name, channel in file.channels().items()}
    if channels.keys() >= set("RGB"):
        names = "RGBA" if "A" in channels else "RGB"
    elif "Y" in channels and "RY" not in channels:
        names = "YYYA" if "A" in channels else "Y"
    else:
        raise ValueError(f"its channels are {', '.join(channels)}; save it as one layer of grey, RGB or RGBA")
    planes = [channels[name] for name in names]
    stored = np.dstack(planes).astype(np.float16 if all(one.dtype == np.float16 for one in planes) else np.float32)

    image = np.zeros((*(end - corner + 1)[::-1], len(names)), stored.dtype)
    start, stop = np.maximum(corner, data_corner), np.minimum(end, data_end) + 1
    if (start < stop).all():
        image[_window(start - corner, stop - corner)] = stored[_window(start - data_corner, stop - data_corner)]
    return image


def _window(start: np.ndarray, stop: np.ndarray) -> tuple[slice, slice]:
    """From x and y."""
    return slice(start[1], stop[1]), slice(start[0], stop[0])


def encode(image: np.ndarray) -> bytes:
    """From float16 or float32, which it keeps."""
    channels = {name: np.ascontiguousarray(image[..., at]) for at, name in enumerate(_NAMES[image.shape[2]])}
    data = io.BytesIO()
    OpenEXR.File({"compression": OpenEXR.ZIP_COMPRESSION, "type": OpenEXR.scanlineimage}, channels).write(data)
    return data.getvalue()
