"""One video: probe it, screen it, group its frames in triplets, and score candidate patches."""
