"""Verdicts from the pictures: cuts, fades, repeats, interlacing, blending, blocks, and whether images are frames."""
