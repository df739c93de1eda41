"""A dataset on disk: its settings, manifest and shards, and checking and exporting them."""
