"""From files to frames with their true times. A build starts at decoding.py, and interpolation at timeline.py."""
