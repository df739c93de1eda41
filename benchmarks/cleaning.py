"""How often the builder's filters are right, on defects that ffmpeg put into real footage."""

import os
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from scipy.stats import spearmanr

import adaconv
from adaconv.dataset.manifest import FORMAT_VERSION
from adaconv.dataset.shards import ShardView
from adaconv.pipeline.extract.flow import simple_flow
from adaconv.pipeline.extract.frames import Framing, HeldFrame, group
from adaconv.pipeline.extract.rules import rules_for
from adaconv.pipeline.select.corpus import Corpus
from adaconv.pipeline.workspace import Workspace
from adaconv.video.reading.decoding import open_video
from adaconv.video.reading.footage import open_footage
from adaconv.video.reading.timeline import ReadOptions, spans
from benchmarks import detectors
from benchmarks.flaws import FILL, RAW
from benchmarks.harness import X264, ffmpeg, parser, scratch, videos_in

SIZE, SHOT = (640, 360), 20  # of the edited clips; frames in a shot, which puts cuts at every phase
pool = ThreadPoolExecutor(os.cpu_count())


def candidates(
    paths: list[Path], out: Path, format_version: int = FORMAT_VERSION, **settings: object
) -> list[np.ndarray]:
    """Every candidate of each video that mining lets through."""
    manifest = adaconv.build_dataset(
        paths, out, adaconv.DatasetSettings(samples=1, **settings), format_version=format_version
    )
    ids = {video.source: video.id for video in manifest.videos}
    rules = rules_for(format_version, manifest.settings)
    scores = Workspace.of(out, manifest.settings.shape, rules.key).scores
    corpus = Corpus(manifest.settings, rules)
    return [corpus.add_content(*scores.load(ids[str(path)])) for path in paths]


def encode(path: Path, frames: np.ndarray) -> None:
    ffmpeg(*RAW, "-s", "{}x{}".format(*SIZE), "-r", 30, "-i", "-", *X264, path, data=frames.tobytes())


def interlacing(videos: list[Path], folder: Path) -> None:
    edits = {
        "interlaced, top first": ("tinterlace=interleave_top,setfield=prog",),
        "interlaced, bottom first": ("tinterlace=interleave_bottom,setfield=prog",),
        "hard telecine": ("telecine,setfield=prog",),
        "progressive, flagged interlaced": ("crop=iw:trunc(ih/4)*4,setfield=tff", "-flags", "+ildct+ilme"),
    }
    jobs = [(kind, video, folder / f"{k}-{i}.mp4") for k, kind in enumerate(edits) for i, video in enumerate(videos)]
    list(pool.map(lambda job: ffmpeg("-i", job[1], "-vf", *edits[job[0]], "-frames:v", 36, *X264, job[2]), jobs))
    manifest = adaconv.build_dataset([job[2] for job in jobs], folder / "fields", adaconv.DatasetSettings(samples=1))
    dropped = {video.source for video in manifest.videos if video.reason == "interlaced"}
    for kind in edits:
        print(f"{kind}: dropped {sum(k == kind and str(path) in dropped for k, _, path in jobs)} of {len(videos)}")


def originals(videos: list[Path], folder: Path) -> None:
    manifest = adaconv.build_dataset(videos, folder / "originals", adaconv.DatasetSettings(samples=1000))
    screening, triplets, patches = manifest.funnel[:3]
    print(f"originals: {screening.dropped.get('interlaced', 0)} of {screening.entered} dropped as interlaced")
    print(f"originals: of {triplets.entered} triplets, dropped {triplets.dropped}")
    print(f"originals: of {patches.entered} patches, dropped {patches.dropped}")
    shard = ShardView.of(folder / "originals" / manifest.shards[0].path)
    ours = shard.rows["flow"][:80]
    theirs = list(pool.map(lambda row: simple_flow(shard.read(row)), range(len(ours))))
    pairs = np.array([(flow, found.mean) for flow, found in zip(ours, theirs, strict=True) if found])
    print(f"rank agreement with SimpleFlow on {len(pairs)} stored patches: Spearman {spearmanr(*pairs.T)[0]:.2f}")


def cuts(videos: list[Path], folder: Path) -> None:
    def frames_of(video: Path) -> np.ndarray:
        raw = ffmpeg("-i", video, "-vf", FILL.format(*SIZE), "-frames:v", 160, "-fps_mode", "passthrough", *RAW, "-")
        return np.frombuffer(raw, np.uint8).reshape(-1, SIZE[0] * SIZE[1] * 3 // 2)

    clips = dict(zip(videos, pool.map(frames_of, videos), strict=True))
    rigs: dict[str, list[np.ndarray]] = {}  # the benchmark footage names clips after their room or rig
    for video, clip in clips.items():
        rigs.setdefault(
            video.stem.rsplit("-", 1)[0] if video.stem.startswith("car") else video.stem.split("-")[0], []
        ).append(clip)
    rooms = [rigs[name] for name in ("car-cam", "lab", "sign") if name in rigs]
    reels = {  # each is a list of films, and each film a list of shots
        "between videos": [[clip[start : start + SHOT] for start in (0, 30) for clip in clips.values()]],
        "within one room or rig": [[c[s : s + SHOT] for s in (0, 40, 20) for c in room] for room in rooms],
        "within one clip": [[c[s : s + SHOT] for s in (0, 100, 45)] for c in clips.values() if len(c) >= 100 + SHOT],
    }
    for number, (kind, films) in enumerate(reels.items()):
        paths = [folder / f"cuts-{number}-{i}.mp4" for i in range(len(films))]
        for path, shots in zip(paths, films, strict=True):
            encode(path, np.concatenate(shots))
        if paths:
            score_cuts(
                kind, paths, [np.cumsum([len(shot) for shot in shots]) for shots in films], folder / f"cuts-{number}"
            )

    converted = [folder / f"repeats-{i}.mp4" for i in range(len(clips))]
    for path, clip in zip(converted, clips.values(), strict=True):  # from 24 to 30 fps
        encode(path, clip[np.arange(60) * 4 // 5])
    passed = Counter(
        frame % 5 in (0, 4)
        for rows in candidates(converted, folder / "repeats", max_flow=1000)
        for frame in rows["frame"]
    )
    print(
        f"24 to 30 fps: kept {passed[True]} of {8 * len(clips)} triplets with a repeat, "
        f"{passed[False]} of {12 * len(clips)} without"
    )


def score_cuts(kind: str, paths: list[Path], ends: list[np.ndarray], out: Path) -> None:
    from scenedetect import AdaptiveDetector, detect  # only `make bench` installs it

    tally: Counter[tuple[str, bool]] = Counter()
    mined = candidates(paths, out)
    settings = adaconv.DatasetSettings()
    rules = rules_for(FORMAT_VERSION, settings)
    filters = rules.mining.filters
    for path, shot_ends, rows in zip(paths, ends, mined, strict=True):
        kept = set(rows["frame"][rows["histogram_distance"] <= rules.histogram_limit])
        theirs = {start.frame_num for start, _ in detect(str(path), AdaptiveDetector(min_scene_len=1))[1:]}
        with open_video(path) as video:
            framing = Framing.of(video.info, settings, stretched=False)
            groups = group(
                (HeldFrame(frame, framing) for frame in video.frames), video.info, 3, 1, rules.mining.thresholds
            )
            reasons = {
                triplet.span[0].index: next((one.reason for one in filters if one.drops_triplet(triplet, settings)), "")
                for (triplet,) in (found.triplets for found in groups)
            }
        held = {span.end.index for span in spans(open_footage(path), ReadOptions()) if span.cut}
        tally["held", True] += len(held & set(shot_ends))
        tally["held", False] += len(held - set(shot_ends))
        blatant = set(rows["frame"]) - kept
        for frame, reason in reasons.items():
            across = bool({frame + 1, frame + 2} & set(shot_ends))
            tally["all", across] += 1
            tally["ours", across] += frame in kept
            tally["as cut", across] += reason == "cut" or frame in blatant
            tally["theirs", across] += not {frame + 1, frame + 2} & theirs
    print(
        f"cuts {kind}: of {tally['all', True]} triplets across a cut, we let through {tally['ours', True]} and "
        f"PySceneDetect {tally['theirs', True]}; of {tally['all', False]} others, "
        f"we lose {tally['as cut', False]} as cuts and it loses {tally['all', False] - tally['theirs', False]}",
        flush=True,
    )
    total = sum(len(shot_ends) - 1 for shot_ends in ends)
    print(f"  interpolating holds {tally['held', True]} of those {total} cuts, and {tally['held', False]} other steps")


def pans(videos: list[Path], folder: Path) -> None:
    """A real frame, slid by a whole number of pixels, and selected as in any build."""
    jobs = [(video, 2 + i % 17, i % 3) for i, video in enumerate(videos)]

    def slide(job: tuple[Path, int, int]) -> float:
        video, step, way = job
        dx, dy = [(step, 0), (0, step), (round(0.7 * step), round(0.7 * step))][way]
        dx, dy = (2, 0) if step == 2 else (dx, dy)
        window = f"format=yuv444p,loop=5:1,crop=1280:720:{dx}*n:{dy}*n"
        still = f"trim=end_frame=1,{FILL.format(1400, 840)},{window},setpts=N/30/TB"
        ffmpeg("-i", video, "-vf", still, "-r", 30, *X264, folder / f"pan-{video.name}.mp4")
        return 2 * float(np.hypot(dx, dy))

    truth = {
        str(folder / f"pan-{job[0].name}.mp4"): flow for job, flow in zip(jobs, pool.map(slide, jobs), strict=True)
    }
    manifest = adaconv.build_dataset(list(truth), folder / "pans", adaconv.DatasetSettings(patches_per_triplet=16))
    by_id, errors = {video.id: truth[video.source] for video in manifest.videos}, []
    for shard in manifest.shards:
        stored = ShardView.of(folder / "pans" / shard.path)
        errors += [abs(flow / by_id[video] - 1) for video, flow in zip(stored.videos, stored.rows["flow"], strict=True)]
    print(f"pans of 4 to 36 px: {np.mean(np.array(errors) < 0.1):.1%} of {len(errors)} stored flows are within 10%")


def timing(videos: list[Path], folder: Path) -> None:
    """A real frame, slid by two steps in turn: equal ones, and unequal ones whose true time is known."""
    uneven = [(13, 3), (5, 7), (4, 8), (9, 6), (3, 5), (12, 16), (10, 4)]
    kinds = {"steady": [(step, step) for step in range(1, 19)], "uneven": uneven}
    for kind, steps in kinds.items():
        jobs = [(video, folder / f"{kind}-{i}.mp4", *steps[i % len(steps)], i % 2) for i, video in enumerate(videos)]

        def slide(job: tuple[Path, Path, int, int, int]) -> None:
            video, out, a, b, down = job
            place = f"'floor(n/2)*{a + b}+mod(n,2)*{a}'"
            window = f"format=yuv444p,loop=5:1,crop=1280:720:{0 if down else place}:{place if down else 0}"
            still = f"trim=end_frame=1,{FILL.format(1400, 840)},{window},setpts=N/30/TB"
            ffmpeg("-i", video, "-vf", still, "-r", 30, *X264, out)

        list(pool.map(slide, jobs))
        paths = [job[1] for job in jobs]
        if kind == "steady":
            now = sum(map(len, candidates(paths, folder / "now", patches_per_triplet=8)))
            before = sum(map(len, candidates(paths, folder / "before", 1, patches_per_triplet=8)))
            print(f"steady pans: {now / before:.1%} of {before} candidates pass the filters on time")
            continue
        mined = candidates(paths, folder / kind, patches_per_triplet=8, time_tolerance=0.5)
        # The second triplet starts at frame 3, so it takes the steps in the other order.
        errors = np.concatenate(
            [
                rows["time"] - np.where(rows["frame"], b, a) / (a + b)
                for rows, (*_, a, b, _) in zip(mined, jobs, strict=True)
            ]
        )
        print(f"uneven pans: {np.mean(abs(errors) < 0.05):.1%} of {len(errors)} candidates' times are within 0.05")


def fades(videos: list[Path], folder: Path) -> None:
    fill, paths = f"{FILL.format(*SIZE)},setpts=N/30/TB,fps=30,format=yuv420p", []
    for i, (video, other) in enumerate(zip(videos, videos[7:] + videos[:7], strict=True)):
        graph = f"[0:v]{fill}[a];[1:v]{fill}[b];[a][b]xfade=fade:1:0" if i % 2 else f"[0:v]{fill},fade=out:0:30"
        paths.append(folder / f"fade-{i}.mp4")
        ffmpeg("-i", video, "-i", other, "-filter_complex", graph, "-frames:v", 30, *X264, paths[-1])
    mined = candidates([*paths, videos[0]], folder / "fades")[:-1]  # a build needs one video that gives something
    for kind, part in (("fades to black", mined[::2]), ("dissolves", mined[1::2])):
        print(f"{kind} of one second: kept {sum(map(len, part))} of {10 * len(part)} triplets")


def main() -> None:
    checks = {
        check.__name__: check
        for check in (originals, interlacing, cuts, pans, timing, fades, detectors.flaws, detectors.cost)
    }
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=checks, default=list(checks))
    options = arguments.parse_args()
    for name in options.only:
        with scratch() as folder:
            checks[name](videos_in(options.source), folder)


if __name__ == "__main__":
    main()
