"""Kernels whose places the network finds itself, coarse to fine. Presets `pyramid` and `pyramid-large`."""
