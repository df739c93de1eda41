"""Parquet files with a PNG column for each frame, which the Hugging Face Hub previews."""

import json
from collections.abc import Iterator
from itertools import islice
from typing import Any

import pyarrow
import pyarrow.parquet

from adaconv.dataset.manifest import Split
from adaconv.dataset.shards import COLUMNS
from adaconv.export.destination import Destination
from adaconv.export.layouts import Part, Sample, Source, pngs

FILES = "data/{}.parquet"
FILE_BYTES = 600e6  # of pixels; as PNG they take about half
GROUP_ROWS = 100  # the Hub's viewer reads a whole row group for each page
GROUP_BYTES = 64e6  # of pixels in a row group, at most, which bounds the memory
IMAGE = pyarrow.struct([("bytes", pyarrow.binary()), ("path", pyarrow.string())])


class Parquet:
    def __init__(self, source: Source, out: Destination) -> None:
        self._source, self._out = source, out
        self._scalars = {"name": "string", "video": "string"} | {name: COLUMNS[name].name for name in source.columns}
        # The `datasets` package reads the columns' meaning from the metadata, so a file also loads without its card.
        features: dict[str, dict] = {name: {"_type": "Image"} for name in source.frame_names}
        fields = [(name, IMAGE) for name in source.frame_names]
        fields += [(name, pyarrow.type_for_alias(kind)) for name, kind in self._scalars.items()]
        fields.append(("times", pyarrow.list_(pyarrow.float32())))
        fields.append(("id", pyarrow.string()))
        self._schema = pyarrow.schema(fields, {"huggingface": json.dumps({"info": {"features": features}})})

    def parts(self) -> list[Part]:
        return self._source.files(FILES, FILE_BYTES)

    def encode(self, sample: Sample, part: Part, path: str) -> dict[str, Any]:
        images = zip(self._source.frame_names, pngs(sample.shard.read(sample.place)), strict=True)
        return {name: {"bytes": png, "path": None} for name, png in images} | self._source.record(sample)

    def write(self, path: str, encoded: Iterator[dict[str, Any]]) -> None:
        count = max(1, min(GROUP_ROWS, int(GROUP_BYTES / self._source.manifest.settings.sample_bytes)))
        options = {"compression": "none", "use_dictionary": ["video"], "write_statistics": list(self._scalars)}
        with self._out.open(path) as file, pyarrow.parquet.ParquetWriter(file, self._schema, **options) as writer:
            while rows := list(islice(encoded, count)):
                writer.write_table(pyarrow.Table.from_pylist(rows, self._schema))

    def finish(self) -> None:
        """The card is all that they need."""

    def hub_files(self) -> dict[Split, str]:
        return self._source.patterns(FILES)

    def hub_features(self) -> dict[str, str]:
        kinds = dict.fromkeys(self._source.frame_names, "image") | self._scalars
        features = {name: f"dtype: {kind}" for name, kind in kinds.items()}
        return features | {"times": "sequence: float32", "id": "dtype: string"}
