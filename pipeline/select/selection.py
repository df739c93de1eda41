"""Applying the selection to a corpus: which samples go where, and the account of the rest."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from adaconv.dataset.manifest import SPLITS, Manifest, Split, Stage, VideoRecord
from adaconv.dataset.shards import has_column
from adaconv.dataset.sidecar import (
    ENTROPY_EDGES,
    SCALES,
    USUAL_FLOW_END,
    Example,
    Sidecar,
    bin_counts,
    flow_edges,
    flow_end_for,
)
from adaconv.pipeline.extract import keys
from adaconv.pipeline.extract.rules import INTERLACED, LONG_VIDEO, PASSED, SHOT_BOUNDARY
from adaconv.pipeline.select.corpus import Corpus
from adaconv.pipeline.select.draw import DropReason, select
from adaconv.pipeline.select.split import SplitAssignment
from adaconv.pipeline.workspace import ScoreCache

EXAMPLES_PER_REASON = 4
EXAMPLE_VIDEOS = 400  # searched for examples, at most


class Selection:
    def __init__(self, corpus: Corpus, splits: SplitAssignment) -> None:
        self._corpus, self._splits = corpus, splits
        settings = corpus.settings
        ids, lengths = sorted(corpus.rows), corpus.lengths()
        self._reasons = select(corpus, lengths, settings, corpus.rules)
        self._by_video = dict(zip(ids, np.split(self._reasons, np.cumsum(lengths)[:-1]), strict=True))
        chosen = [corpus.rows[video][reasons == DropReason.CHOSEN] for video, reasons in self._by_video.items()]
        self._samples = {video: len(part) for video, part in zip(ids, chosen, strict=True)}
        rows = np.concatenate(chosen)
        order = keys.shuffled(rows["token"])
        self._rows = rows[order]
        self._videos = np.repeat(ids, list(self._samples.values()))[order]  # of each chosen row
        splits.fill(self._samples, settings.validation_share, settings.seed)
        if corpus.rules.remembers_splits:  # a video with no samples gets one too, so that all derived datasets agree
            frames = {video: corpus.mined[video].frames for video in ids}
            splits.fill(frames, settings.validation_share, settings.seed)

    def samples(self) -> dict[Split, tuple[np.ndarray, np.ndarray]]:
        """Each split's video ids and rows, in their final order."""
        splits = np.array([self._splits.of[video] for video in self._videos.tolist()], str)
        return {split: (self._videos[splits == split], self._rows[splits == split]) for split in SPLITS}

    def manifest(self) -> Manifest:
        """It lists no files yet."""
        manifest = self._corpus.manifest()
        manifest = replace(manifest, funnel=self._funnel(manifest.funnel), videos=self._records(manifest.videos))
        if not self._corpus.rules.remembers_splits:
            return manifest
        return replace(
            manifest, sides=dict(sorted(self._splits.of.items())), divided_groups=self._splits.divided_groups()
        )

    def _records(self, videos: list[VideoRecord]) -> list[VideoRecord]:
        groups = {video: self._splits.groups.name_of(video) for video in self._samples}
        sizes = Counter(groups.values())
        records = []
        for video in videos:
            if video.status == "used":
                samples, group = self._samples[video.id], groups[video.id]
                split = self._splits.of[video.id] if samples or self._corpus.rules.remembers_splits else None
                video = replace(video, samples=samples, split=split, group=group if sizes[group] > 1 else "")
                if video.candidates and not samples:
                    _, reason = self._steps()[DropReason(self._by_video[video.id].max())]  # the last step that they met
                    video = replace(video, detail=f"no samples: {reason}")
            records.append(video)
        return records

    def _funnel(self, before: list[Stage]) -> list[Stage]:
        stages = list(before)
        left = len(self._reasons)
        for outcome, (name, reason) in self._steps().items():
            dropped = int(np.count_nonzero(self._reasons == outcome))
            left -= dropped
            stages.append(Stage.of(name, "patches", left, {reason: dropped}))
        notes = self._notes()
        return [replace(stage, note=", ".join(notes[stage.name])) for stage in stages]

    def _steps(self) -> dict[DropReason, tuple[str, str]]:
        """Each step's name in the funnel, and its reason for dropping."""
        draw, rank = self._corpus.settings.draw, self._corpus.settings.rank
        return {
            DropReason.LONG_VIDEO: ("length cap", LONG_VIDEO),
            DropReason.NOT_DRAWN: ("draw evenly" if draw == "uniform" else f"draw by {draw}", "not drawn"),
            DropReason.SHOT_BOUNDARY: ("histogram", SHOT_BOUNDARY),
            DropReason.OUTRANKED: ("first drawn", "drawn later") if rank == "none" else (rank, f"low {rank}"),
        }

    def _notes(self) -> dict[str, list[str]]:
        """By stage, its condition and the filters that it skips."""
        rules = self._corpus.rules
        stage_of = {one.reason: "motion" for one in rules.mining.filters}
        stage_of |= {INTERLACED: "screening", LONG_VIDEO: "length cap", SHOT_BOUNDARY: "histogram"}
        notes = defaultdict(list, where=[self._corpus.settings.where])
        if balance := self._corpus.settings.balance:
            for step in (DropReason.NOT_DRAWN, DropReason.OUTRANKED):
                notes[self._steps()[step][0]].append(f"balance {balance:g}")
        for reason in sorted(rules.skipped):
            notes[stage_of.get(reason, self._corpus.settings.shape.noun)].append(f"skips {reason}")
        return notes

    def sidecar(self, scores: ScoreCache) -> Sidecar:
        examples: dict[str, dict[str, Example]] = {}  # by reason, then by video
        for video_id in sorted(self._corpus.mined)[:EXAMPLE_VIDEOS]:
            for name, jpeg in scores.previews(video_id).items():
                reason = self._reason_shown_by(video_id, name)
                if reason and len(examples.setdefault(reason, {})) < EXAMPLES_PER_REASON:
                    examples[reason][video_id] = Example(reason, video_id, jpeg)
        flows, limit = self._corpus["flow"], self._corpus.rules.flow_limit
        flow_end = flow_end_for(flows, limit) if limit else USUAL_FLOW_END
        measured = [name for name in SCALES if has_column(name, self._corpus.rules.format_version)]
        return Sidecar(
            flow_counts=bin_counts(flows, flow_edges(flow_end)),
            entropy_counts=bin_counts(self._corpus["entropy"], ENTROPY_EDGES),
            examples=[example for reason in sorted(examples) for example in examples[reason].values()],
            flow_end=flow_end,
            counts={name: bin_counts(self._corpus[name], SCALES[name].edges) for name in measured},
        )

    def _reason_shown_by(self, video_id: str, preview: str) -> str | None:
        """The drop reason of which a preview, named by a reason or a row number, is an example; None if of none."""
        if rejection := self._corpus.mined[video_id].rejection:
            return rejection if preview == rejection else None
        if preview == INTERLACED:  # some frames looked combed, but the video passed
            return None
        if not preview.isdigit():
            return preview
        verdicts, row = self._corpus.verdicts[video_id], int(preview)
        if verdicts[row] != PASSED:
            return self._corpus.rules.reasons[verdicts[row]]
        candidate = np.count_nonzero(verdicts[:row] == PASSED)
        outcome = DropReason(self._by_video[video_id][candidate])
        if outcome is DropReason.CHOSEN:
            return None
        _, reason = self._steps()[outcome]
        return reason
