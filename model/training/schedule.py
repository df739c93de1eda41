"""A run's length and how far it has come, and what follows from those: the learning rate, and when to validate."""

from dataclasses import dataclass, field

from adaconv.model.presets import DEFAULT_MINUTES, DEFAULT_STEPS
from adaconv.model.training.options import TrainOptions

WARM_UP = 0.03  # share of a scheduled run during which the learning rate rises
FIRST_RATE = 0.05  # share of the peak learning rate that the warm-up starts from
VALIDATIONS = 10  # in a run, unless the gap between two would be too short or too long
LEAST_GAP_STEPS = 20  # between two validations, in a run of some --steps
MOST_GAP_STEPS = 5000  # between two validations, in a run of some --steps
LEAST_GAP_SECONDS = 60  # between two validations, in a run of some --minutes
MOST_GAP_SECONDS = 600  # between two validations, in a run of some --minutes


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


@dataclass(frozen=True)
class Budget:
    """A run's length, in steps or else in seconds."""

    steps: int | None
    seconds: float

    @classmethod
    def of(cls, options: TrainOptions, preset: str) -> "Budget":
        if options.steps:
            return cls(steps=options.steps, seconds=0)
        minutes = options.minutes or DEFAULT_MINUTES.get(preset)
        if minutes:
            return cls(steps=None, seconds=60 * minutes)
        return cls(steps=DEFAULT_STEPS, seconds=0)

    def spent(self, progress: Progress) -> float:
        """The share of the run that is over."""
        return progress.step / self.steps if self.steps else progress.seconds / self.seconds

    def validation_is_due(self, progress: Progress, least_interval: int) -> bool:
        """At the end, and at regular points that are at least `least_interval` steps after the last one."""
        last = progress.validations[-1] if progress.validations else Progress()
        if self.spent(progress) >= 1:
            return last.step < progress.step
        return self._period(progress) > self._period(last) and progress.step - last.step >= least_interval

    def is_finished(self, progress: Progress) -> bool:
        return self.spent(progress) >= 1 and not self.validation_is_due(progress, 0)

    def _period(self, point: Progress | Validation) -> int:
        """The number of whole gaps between the start of the run and this point."""
        if self.steps:
            gap_steps = min(MOST_GAP_STEPS, max(LEAST_GAP_STEPS, self.steps // VALIDATIONS))
            return point.step // gap_steps
        gap_seconds = min(MOST_GAP_SECONDS, max(LEAST_GAP_SECONDS, self.seconds / VALIDATIONS))
        return int(point.seconds / gap_seconds)


def learning_rate_factor(spent: float) -> float:
    """A linear warm-up, a plateau, and a linear decay to zero over the second half."""
    rising = FIRST_RATE + spent / WARM_UP
    falling = 2 * (1 - spent)
    return min(rising, 1.0, falling)
