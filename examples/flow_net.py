"""A plain coarse-to-fine flow network, to copy and change.

    adaconv train data/dataset --out runs/flow --model examples/flow_net.py:FlowNet
    adaconv interpolate in.mp4 -o out.mp4 --model examples/flow_net.py:FlowNet --weights runs/flow

It estimates where each pixel of the new frame lies in the two frames, takes their colours there, and mixes them. It
starts at an eighth of the size, where motion is short. Each finer stage sees the frames as the stages before it have
aligned them, and corrects what is left.

Nothing here comes from adaconv, which needs only `forward`. `multiple` and `loss` may be left out.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

SCALES = (8, 4, 2)  # by which each stage shrinks the frames
CHANNELS = (64, 48, 32)  # of each stage
REACH = 2  # pixels, at a stage's own size, by which it shifts one frame to compare it with the other
SHIFTS = (2 * REACH + 1) ** 2
LAYERS = 4  # convolutions in the middle of each stage
COARSE_WEIGHT = 0.25  # of each earlier stage's loss, beside the last one's
EPSILON = 1e-3  # a difference of colours that is too small to matter


def warp(frames: Tensor, flow: Tensor) -> Tensor:
    """The colours that lie `flow` away from each pixel. The flow is (batch, 2, h, w): x and y, in pixels."""
    height, width = frames.shape[2:]
    columns = torch.arange(width, device=flow.device) + flow[:, 0]
    rows = torch.arange(height, device=flow.device)[:, None] + flow[:, 1]
    grid = torch.stack([(2 * columns + 1) / width - 1, (2 * rows + 1) / height - 1], dim=3)
    return F.grid_sample(frames, grid, padding_mode="border", align_corners=False)


def cost_volume(first: Tensor, last: Tensor) -> Tensor:
    """(batch, SHIFTS, h, w): how badly the frames match at each shift. With this, motion is learnt far sooner."""
    height, width = first.shape[2:]
    padded = F.pad(last, 4 * [REACH], mode="replicate")
    starts = range(2 * REACH + 1)
    costs = [(padded[..., y : y + height, x : x + width] - first).abs().mean(1) for y in starts for x in starts]
    costs = F.avg_pool2d(torch.stack(costs, dim=1), 3, stride=1, padding=1)
    return costs / (costs.mean(1, keepdim=True) + EPSILON) - 1  # so that contrast does not count


def charbonnier(made: Tensor, truth: Tensor) -> Tensor:
    return torch.sqrt((made - truth).square() + EPSILON**2).mean()


class Stage(nn.Module):
    """From the two aligned frames and the time, corrections to their motion and to the weight that mixes them."""

    def __init__(self, scale: int, channels: int) -> None:
        super().__init__()
        self.scale = scale
        self.head = nn.Sequential(nn.Conv2d(SHIFTS + 7, channels, 4, stride=2, padding=1), nn.PReLU(channels))
        self.body = nn.ModuleList(
            nn.Sequential(nn.Conv2d(channels, channels, 3, padding=1), nn.PReLU(channels)) for _ in range(LAYERS)
        )
        self.tail = nn.Conv2d(channels, 3, 3, padding=1)
        nn.init.zeros_(self.tail.weight)  # so that the network starts as a cross-fade
        nn.init.zeros_(self.tail.bias)

    def forward(self, first: Tensor, last: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        first, last = F.avg_pool2d(first, self.scale), F.avg_pool2d(last, self.scale)
        inputs = [cost_volume(first, last), first - 0.5, last - 0.5, t.expand_as(first[:, :1])]
        features = self.head(torch.cat(inputs, dim=1))
        for layer in self.body:
            features = features + layer(features)
        # In float32 from here on: under mixed precision, 16 bits could not hold a position to a fraction of a pixel.
        output = F.interpolate(self.tail(features).float(), scale_factor=2 * self.scale, mode="bilinear")
        return output[:, :2] * self.scale, output[:, 2:]


class FlowNet(nn.Module):
    multiple = 2 * max(SCALES)  # adaconv pads the frames' sides to a multiple of this

    def __init__(self) -> None:
        super().__init__()
        self.stages = nn.ModuleList(map(Stage, SCALES, CHANNELS))

    def forward(self, first: Tensor, last: Tensor, t: Tensor) -> Tensor:
        """From (batch, 3, h, w) RGB frames from 0 to 1, the frame at the (batch,) times `t`."""
        return self.frames(first, last, t)[-1]

    def loss(self, first: Tensor, middle: Tensor, last: Tensor, t: Tensor) -> Tensor:
        *coarse, final = self.frames(first, last, t)
        return charbonnier(final, middle) + COARSE_WEIGHT * sum(charbonnier(frame, middle) for frame in coarse)

    def frames(self, first: Tensor, last: Tensor, t: Tensor) -> list[Tensor]:
        """Each stage's attempt at the frame."""
        t = t.view(-1, 1, 1, 1)
        motion = torch.zeros_like(first[:, :2])  # from the first frame to the last, of what each new pixel shows
        leaning = torch.logit(t, 1e-3)  # towards the last frame, as a logit
        from_first, from_last = first, last
        attempts = []
        for stage in self.stages:
            motion_change, leaning_change = stage(from_first, from_last, t)
            motion, leaning = motion + motion_change, leaning + leaning_change
            from_first, from_last = warp(first, -t * motion), warp(last, (1 - t) * motion)
            attempts.append(torch.lerp(from_first, from_last, leaning.sigmoid()))
        return attempts
