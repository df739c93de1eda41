"""Small kernels, centred by classical optical flow. Preset `aligned`."""
