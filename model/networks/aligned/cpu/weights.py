"""The network's last layer and its two softmaxes, in one pass."""

import numpy as np
import torch
from torch import nn

from adaconv.model.jit import compiled, in_parts, require_shape
from adaconv.model.networks.aligned.cpu.kernels import FIRST_TAP
from adaconv.model.networks.aligned.kernels import OUTSIDE_PENALTY
from adaconv.model.networks.aligned.network import LEAST_SHARE
from adaconv.model.simd import exp, load4, load16, store, total


def kernel_weights(head: nn.Conv2d, hidden: np.ndarray, gone: np.ndarray, t: float) -> np.ndarray:
    """(h, w, 16) at full size. Each pixel of the hidden layer makes those of 2x2 pixels."""
    # The head's outputs are in the order weight, pixel. Here each pixel's weights lie side by side.
    matrix = head.weight.detach().flatten(1).unflatten(0, (-1, 4)).permute(2, 1, 0).contiguous().numpy()
    bias = head.get_parameter("bias").detach().view(-1, 4).T.clone(memory_format=torch.contiguous_format).numpy()
    bias[:, :FIRST_TAP] += np.log(np.maximum([1 - t, 1 - t, t, t], LEAST_SHARE))  # the nearer frame counts for more
    height, width, channels = hidden.shape
    require_shape(matrix, channels, 4, 16)
    require_shape(gone, 2 * height, 2 * width, 4)
    weights = np.empty((*gone.shape[:2], 16), np.float32)
    in_parts(_weigh, len(hidden), np.ascontiguousarray(hidden), matrix, bias, gone, weights)
    return weights


@compiled
def _weigh(
    start: int,
    stop: int,
    hidden: np.ndarray,
    matrix: np.ndarray,
    bias: np.ndarray,
    gone: np.ndarray,
    weights: np.ndarray,
) -> None:
    """A place outside its frame counts for next to nothing."""
    for y in range(start, stop):
        for x in range(hidden.shape[1]):
            a, b, c, d = load16(bias, (0, 0)), load16(bias, (1, 0)), load16(bias, (2, 0)), load16(bias, (3, 0))
            for channel in range(hidden.shape[2]):
                value = hidden[y, x, channel]
                a += value * load16(matrix, (channel, 0, 0))
                b += value * load16(matrix, (channel, 1, 0))
                c += value * load16(matrix, (channel, 2, 0))
                d += value * load16(matrix, (channel, 3, 0))
            store(weights, (2 * y, 2 * x, 0), exp(a))
            store(weights, (2 * y, 2 * x + 1, 0), exp(b))
            store(weights, (2 * y + 1, 2 * x, 0), exp(c))
            store(weights, (2 * y + 1, 2 * x + 1, 0), exp(d))
        for row in range(2 * y, 2 * y + 2):
            for x in range(weights.shape[1]):
                places, beyond = load4(weights, (row, x, 0)), load4(gone, (row, x, 0))
                if total(beyond) > 0:
                    places = places * exp(-OUTSIDE_PENALTY * beyond)
                store(weights, (row, x, 0), places / total(places))
                taps = load4(weights, (row, x, 4)), load4(weights, (row, x, 8)), load4(weights, (row, x, 12))
                scale = np.float32(1) / total(taps[0] + taps[1] + taps[2])
                for part in range(3):
                    store(weights, (row, x, FIRST_TAP + 4 * part), scale * taps[part])
