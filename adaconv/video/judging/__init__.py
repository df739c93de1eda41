"""Verdicts from the pictures: cuts, fades, repeats, interlacing, and whether images are frames."""
