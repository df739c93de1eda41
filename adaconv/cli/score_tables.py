"""An evaluation as text."""

from collections import Counter

from adaconv.console import say, stdout
from adaconv.dataset.where import VIDEO
from adaconv.model.evaluation.results import Difference, Evaluation, Result
from adaconv.report.terminal import table

HEADER = ("Samples", "Method", "PSNR", "SSIM", "IE (RMS)", "IE\n(mean abs)", "s/frame")  # within 80 columns
PROTOCOLS = {
    "adaconv": "Protocol: adaconv's. Still triplets are left out, and SSIM is Wang et al.'s. See --as-published.",
    "published": "Protocol: as published. Every triplet counts, frames are rounded to 8 bits, and SSIM is RIFE's, "
    "or for Xiph scikit-image's.",
}


def print_evaluation(found: Evaluation, *, with_sequences: bool) -> None:
    counts = Counter(sample.sequence for sample in found.samples)
    listed = [(name, counts[name], results) for name, results in found.sequences.items()] if with_sequences else []
    sets = [(f"Mean of {part.label}", part.samples, part.mean) for part in found.sets] if len(found.sets) > 1 else []
    _print_table("Sequence", [*listed, *sets, ("Mean", found.triplets, found.mean)], found.names)
    say(PROTOCOLS[found.protocol])
    if not with_sequences:
        say(f"Every sequence counts the same. There are {len(found.sequences):,}, which --videos lists.")
    titles = {sample.columns.get(VIDEO): sample.sequence for sample in found.samples}
    for column, parts in found.by.items():
        say("")
        _print_table(
            column, [(titles.get(part.label, part.label), part.samples, part.mean) for part in parts], found.names
        )
    for difference in found.differences:
        say(_sentence(difference))


def _print_table(title: str, parts: list[tuple[str, int, dict[str, Result]]], names: dict[str, str]) -> None:
    rows = []
    for label, samples, results in parts:
        for index, (key, result) in enumerate(results.items()):
            errors = (f"{result.rms_error:.2f}", f"{result.mean_absolute_error:.2f}")
            figures = (
                f"{result.psnr:.2f}",
                f"{result.ssim:.4f}",
                *errors,
                *(f"{value:.4f}" for value in result.metrics.values()),
                f"{result.seconds:.3f}" if result.seconds else "",
            )
            rows.append((*(("", "") if index else (label, f"{samples:,}")), names[key], *figures))
    header = (title, *HEADER[:-1], *result.metrics, HEADER[-1])
    stdout.print(table(header, rows, numeric=(1, *range(3, len(header)))))


def _sentence(difference: Difference) -> str:
    text = f"{difference.model} less {difference.reference}: {difference.mean:+.2f} dB"
    if difference.interval is None:
        return f"{text}; an interval needs two videos or more."
    low, high = difference.interval
    wins = f"higher on {difference.wins:,} of {difference.sequences:,} sequences"
    return f"{text}; 95% interval {low:+.2f} to {high:+.2f}; {wins}."
