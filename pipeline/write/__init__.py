"""Writing a dataset: shards, card and attribution, and publishing them together."""
