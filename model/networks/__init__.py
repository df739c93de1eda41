"""A folder for each kind of network, behind the interface in `kind.py`; presets; model files."""
