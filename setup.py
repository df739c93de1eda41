"""The package is described in pyproject.toml. This only gives each build an empty folder.

setuptools never clears its own, build/lib. So a wheel would hold the modules of every version that was ever installed
from this clone, and an old folder would hide a new file of the same name.
"""

from tempfile import TemporaryDirectory

from setuptools import setup

with TemporaryDirectory() as folder:
    setup(options={"build": {"build_base": folder}})
