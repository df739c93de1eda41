"""From files to frames with their true times. A build starts at opening.py, and interpolation at timeline.py."""
