"""From frames to files. They wait in stores.py, and muxing.py or animation.py makes the output."""
