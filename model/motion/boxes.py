"""Rectangles of pixels, as the slices that take them from an array."""

Box = tuple[slice, slice]  # rows and columns


def whole(height: int, width: int) -> Box:
    return slice(0, height), slice(0, width)


def size_of(box: Box) -> tuple[int, int]:
    """Height and width."""
    return box[0].stop - box[0].start, box[1].stop - box[1].start


def moved(box: Box, x: int, y: int) -> Box:
    return slice(box[0].start + y, box[0].stop + y), slice(box[1].start + x, box[1].stop + x)


def grown(box: Box, margin: int) -> Box:
    rows, columns = (slice(side.start - margin, side.stop + margin) for side in box)
    return rows, columns


def scaled(box: Box, factor: float) -> Box:
    rows, columns = (slice(int(factor * side.start), int(factor * side.stop)) for side in box)
    return rows, columns


def on_grid(box: Box, step: int) -> Box:
    """The smallest box around it whose edges are multiples of `step`."""
    rows, columns = (slice(side.start // step * step, round_up(side.stop, step)) for side in box)
    return rows, columns


def common_part(box: Box, other: Box) -> Box:
    """It may be empty."""
    rows, columns = (slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(box, other, strict=True))
    return rows, columns


def is_empty(box: Box) -> bool:
    return min(size_of(box)) <= 0


def round_up(length: int, step: int) -> int:
    return (length + step - 1) // step * step
