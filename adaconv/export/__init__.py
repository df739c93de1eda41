"""Writing a dataset in the layouts that other trainers and the Hugging Face Hub read. Start at `exporting.py`."""

from typing import Literal

LayoutName = Literal["vimeo", "parquet", "webdataset"]
