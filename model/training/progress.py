"""How far a run has come."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Validation:
    step: int
    seconds: float
    loss: float  # on the training batches since the previous validation; 0 before the first step
    psnr: float | None  # dB; None without a validation split
    blend_psnr: float | None


@dataclass
class Progress:
    """How far a run has come. The schedule and the place in the data follow from it."""

    step: int = 0
    seconds: float = 0.0
    samples: int = 0  # seen by all ranks together
    batch: int = 0  # samples in a step, over all ranks; checkpoints of version 1 have neither this nor `samples`
    losses: list[tuple[int, float]] = field(default_factory=list)  # a step, and the mean loss since the entry before
    validations: list[Validation] = field(default_factory=list)

    @property
    def best(self) -> Validation | None:
        """The latest of those with the highest PSNR."""
        return max(reversed(self.validations), key=lambda validation: validation.psnr or 0, default=None)
