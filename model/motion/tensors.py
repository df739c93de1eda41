"""From frames as NumPy has them, channels last, to planes as the networks have them, and back."""

import cv2
import numpy as np
import torch
from torch import Tensor


def to_tensor(first: np.ndarray, last: np.ndarray, device: torch.device) -> Tensor:
    """(2, channels, height, width), in float32."""
    planes = np.empty((2, first.shape[2], *first.shape[:2]), np.float32)
    planes[0], planes[1] = first.transpose(2, 0, 1), last.transpose(2, 0, 1)
    return torch.from_numpy(planes).to(device)


def to_array(image: Tensor) -> np.ndarray:
    """(height, width, channels), from (channels, height, width)."""
    planes = image.cpu().numpy()
    return planes.transpose(1, 2, 0) if image.stride(0) == 1 else cv2.merge(list(planes))
