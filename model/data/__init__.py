"""Training data: sampling shards, augmentation and synthetic scenes."""
