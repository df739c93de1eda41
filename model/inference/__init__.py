"""Using a model: on pairs of frames, images and video."""
