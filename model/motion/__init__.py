"""Motion without weights: warping, resizing, optical flow and block matching."""
