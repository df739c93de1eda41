# conda env create -f environment.yml && conda activate adaconv
#
# The libraries come from pip, with the ranges of pyproject.toml. PyTorch publishes no conda
# packages, and on Linux its wheel brings the CUDA runtime: a GPU needs only the NVIDIA driver.
name: adaconv
channels:
  - conda-forge
dependencies:
  - python>=3.11,<3.15  # h5py has no wheel for 3.15
  - pip
  - pip:
      - av>=18,<19
      - cloudpickle>=3
      - dask[distributed]>=2025.1
      - ffmpeg-python>=0.2
      - filelock>=3.24
      - fsspec>=2024.6
      - h5py>=3.12.1
      - imagecodecs>=2024.12.30
      - imageio-ffmpeg>=0.8.2
      - jinja2>=3.1
      - llvmlite>=0.44
      - matplotlib>=3.9
      - numba>=0.61
      - numpy>=2.1
      - opencv-contrib-python-headless>=5.1
      - openexr>=3.5
      - pillow>=11
      - psutil>=6
      - pydantic>=2.8
      - requests>=2.32
      - rich>=13.7
      - safetensors>=0.4
      - tenacity>=9
      - tensorboard>=2.18
      - tifffile>=2024.8.30
      - torch>=2.6
      - typer>=0.20
      - yt-dlp>=2026.8.19
      - -e .[demo]
