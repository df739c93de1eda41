"""Video frame interpolation via adaptive convolution (Niklaus, Mai and Liu, 2017).

Each name is imported on first use, so building a dataset never loads torch, and training never Dask.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from adaconv.version import __version__ as __version__

# In a clone, model/ and pipeline/ lie beside this folder. An installation has them in it, and `make` links them there.
if not Path(__file__).with_name("model").exists():
    __path__.append(str(Path(__file__).parents[1]))

_HOMES = {
    "AdaconvError": "errors",
    "DatasetSettings": "dataset.settings",
    "DownloadOptions": "pipeline.sources.options",
    "InferenceOptions": "model.inference.options",
    "Interpolator": "model.inference.interpolator",
    "Manifest": "dataset.manifest",
    "Report": "report.statistics",
    "SearchOptions": "pipeline.sources.options",
    "TrainOptions": "model.training.options",
    "TripletDataset": "model.data.triplet_dataset",
    "VideoOptions": "model.inference.options",
    "build_dataset": "pipeline.build",
    "compare_datasets": "report.comparison",
    "diagnose": "model.doctor",
    "evaluate": "model.evaluation.evaluate",
    "export_dataset": "export.exporting",
    "export_vimeo": "export.exporting",
    "inspect": "report.statistics",
    "interpolate": "model.inference.interpolator",
    "interpolate_folder": "model.inference.folder",
    "interpolate_images": "model.inference.images",
    "interpolate_video": "model.inference.video",
    "merge_datasets": "pipeline.merge",
    "plan_dataset": "pipeline.build",
    "plot_kernels": "model.evaluation.kernel_figure",
    "save_inputs": "model.evaluation.evaluate",
    "show_messages": "console",
    "train": "model.training.loop",
    "verify": "dataset.verify",
    "write_html": "report.page",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from adaconv.console import show_messages as show_messages
    from adaconv.dataset.manifest import Manifest as Manifest
    from adaconv.dataset.settings import DatasetSettings as DatasetSettings
    from adaconv.dataset.verify import verify as verify
    from adaconv.errors import AdaconvError as AdaconvError
    from adaconv.export.exporting import export_dataset as export_dataset
    from adaconv.export.exporting import export_vimeo as export_vimeo
    from adaconv.model.data.triplet_dataset import TripletDataset as TripletDataset
    from adaconv.model.doctor import diagnose as diagnose
    from adaconv.model.evaluation.evaluate import evaluate as evaluate
    from adaconv.model.evaluation.evaluate import save_inputs as save_inputs
    from adaconv.model.evaluation.kernel_figure import plot_kernels as plot_kernels
    from adaconv.model.inference.folder import interpolate_folder as interpolate_folder
    from adaconv.model.inference.images import interpolate_images as interpolate_images
    from adaconv.model.inference.interpolator import Interpolator as Interpolator
    from adaconv.model.inference.interpolator import interpolate as interpolate
    from adaconv.model.inference.options import InferenceOptions as InferenceOptions
    from adaconv.model.inference.options import VideoOptions as VideoOptions
    from adaconv.model.inference.video import interpolate_video as interpolate_video
    from adaconv.model.training.loop import train as train
    from adaconv.model.training.options import TrainOptions as TrainOptions
    from adaconv.pipeline.build import build_dataset as build_dataset
    from adaconv.pipeline.build import plan_dataset as plan_dataset
    from adaconv.pipeline.merge import merge_datasets as merge_datasets
    from adaconv.pipeline.sources.options import DownloadOptions as DownloadOptions
    from adaconv.pipeline.sources.options import SearchOptions as SearchOptions
    from adaconv.report.comparison import compare_datasets as compare_datasets
    from adaconv.report.page import write_html as write_html
    from adaconv.report.statistics import Report as Report
    from adaconv.report.statistics import inspect as inspect
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'adaconv' has no attribute {name!r}")
        return getattr(import_module(f"adaconv.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
