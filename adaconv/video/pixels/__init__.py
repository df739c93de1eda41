"""Work on single pictures: colour, orientation, rescaling, optical flow and image files."""
