"""The version, where any module can import it without importing the public API."""

__version__ = "0.3.0"
