"""A run's length, and what follows from it: the learning rate, and when to validate."""

from dataclasses import dataclass

from adaconv.model.training.progress import Progress, Validation

WARM_UP = 0.03  # share of a scheduled run
VALIDATIONS = 10  # in a run; more if they would be further apart than this:
VALIDATION_STEPS, VALIDATION_SECONDS = 5000, 600


@dataclass(frozen=True)
class Budget:
    """A run's length, in steps or else in seconds."""

    steps: int | None
    seconds: float

    def spent(self, progress: Progress) -> float:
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
        if self.steps:
            return point.step // min(VALIDATION_STEPS, max(20, self.steps // VALIDATIONS))
        return int(point.seconds / min(VALIDATION_SECONDS, max(60, self.seconds / VALIDATIONS)))


def learning_rate_factor(spent: float) -> float:
    """A linear warm-up, a plateau, and a linear decay to zero over the second half."""
    return min(0.05 + spent / WARM_UP, 1.0, 2 * (1 - spent))
