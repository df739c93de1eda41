"""The paper's network: a large kernel for each pixel. Presets `paper` and `compact`."""
