"""Recordings as cameras and remuxers leave them."""

from fractions import Fraction

import av
import numpy as np

from tests.clips import encode, ffmpeg

B_FRAMES = ("-c:v", "libx264", "-preset", "veryfast", "-crf", "12", "-bf", "3", "-x264-params", "b-adapt=0")
HEVC = ("-c:v", "libx265", "-preset", "ultrafast", "-crf", "18", "-x265-params", "log-level=error:scenecut=0")
JPEGS = ("-c:v", "mjpeg", "-vf", "setsar=1")  # with JFIF headers, as a camera writes them, FFmpeg sees one picture
TS_PACKET = 188  # bytes


def copied(source, suffix, *options):
    ffmpeg("-i", source, "-c", "copy", *options, out := source.with_name(f"{source.name}{suffix}"))
    return out


def stamped(path, frames, seconds):
    """Each frame at its own time."""
    with av.open(path, "w") as container:
        stream = container.add_stream("libx264", width=frames.shape[2], height=frames.shape[1])
        stream.options = {"crf": "10", "preset": "ultrafast"}
        stream.time_base = stream.codec_context.time_base = Fraction(1, 1000)
        for picture, time in zip(frames, seconds, strict=True):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(picture), "rgb24")
            frame.pts = round(1000 * time)
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return path


def with_tone(path, frames, pitch, *options, rate=10, codec=B_FRAMES):
    silent = encode(path.with_name(f"silent-{path.stem}.mkv"), frames, rate=rate, codec=codec)
    ffmpeg("-i", silent, "-f", "lavfi", "-i", f"sine={pitch}:d={len(frames) / rate}", "-c:v", "copy", *options, path)
    return path


def joined(path, *parts):
    path.write_bytes(b"".join(part.read_bytes() for part in parts))
    return path


def without_packets(path, frame):
    """A transport stream that has lost the middle of one frame, counted in decoding order."""
    with av.open(path) as container:
        packet = [packet for packet in container.demux(video=0) if packet.size][frame]
    data, start = path.read_bytes(), packet.pos + packet.size // 2 // TS_PACKET * TS_PACKET
    (out := path.with_name(f"lost-{frame}.ts")).write_bytes(data[:start] + data[start + TS_PACKET :])
    return out


def pitches(path, seconds):
    """The loudest pitch, in hundreds of Hz, around each time; 0 for silence."""
    raw = ffmpeg("-i", path, "-af", "aresample=8000:async=1:first_pts=0", "-ac", 1, "-f", "f32le", "-")
    windows = [np.frombuffer(raw, "<f4")[int(8000 * time) - 400 :][:800] for time in seconds]
    return [round(np.abs(np.fft.rfft(x)).argmax() / 10) if len(x) == 800 and x.std() > 0.01 else 0 for x in windows]
