"""The bare build against a stand-in for the Flickr archive, or Commons, killed twice, on a fast clock."""

import argparse
import hashlib
import os
import subprocess
import sys
import threading
import time
from collections import Counter
from pathlib import Path

import numpy as np

import adaconv
from adaconv.pipeline.sources import flickr_archive, http
from adaconv.pipeline.sources.search import keywords_of
from adaconv.pipeline.sources.services import policy_for
from benchmarks.harness import scratch
from tests.clips import encode, pan
from tests.services import FastClock, Item, Services, redirect

SPEED = 30  # of the clock. Limits and waits keep their real values, and are checked on it
TERMS = {"by": 1517, "by-sa": 1123, "by-nc": 1511, "by-nc-sa": 3328, "by-nd": 403, "by-nc-nd": 2582}
RENDITIONS = ("original", "1080p", "480p", "240p")


def commons_catalogue(count: int, folder: Path) -> list[Item]:
    """The rates of the faults are guesses: nothing here has met the live service."""
    random, words, items = np.random.default_rng(0), keywords_of(adaconv.SearchOptions()), []
    clips = [encode(folder / f"{seed}.mp4", pan(seed, 3)).read_bytes() for seed in range(20)]
    for number in range(count):
        data = clips[number % len(clips)] + (12).to_bytes(4) + b"free" + number.to_bytes(4)
        item = Item(number, data, words[number % len(words)], licence="CC BY 4.0", revisions=1 + 2 * (number % 5 == 0))
        item.lines, item.megabytes = int(random.choice([480, 720, 1080, 2160])), random.choice([20, 500], p=[0.9, 0.1])
        fault = random.random()
        if fault < 0.03:
            item.always = dict.fromkeys(RENDITIONS, 404)
        elif fault < 0.05:
            item.metadata = {"DeletionReason": "Copyright"}
        elif fault < 0.06:
            item.always = dict.fromkeys(RENDITIONS, 503)
        elif fault < 0.09:
            item.always = {"1080p": 502}
        elif fault < 0.15:
            item.troubles = [[503, "cut", "html"][number % 3]]
        if random.random() < 0.5:
            item.always.setdefault("original", "throttled")
        items.append(item)
    return items


def archive_catalogue(count: int, folder: Path) -> list[Item]:
    """The licences are mixed as in the real index. The faults are guesses too."""
    random, items = np.random.default_rng(0), commons_catalogue(count, folder)
    for item in items:
        item.terms = random.choice(list(TERMS), p=np.array(list(TERMS.values())) / sum(TERMS.values()))
        item.owner, item.always, item.troubles = f"{random.integers(count // 4)}@N00", {}, []
        fault = random.random()
        if fault < 0.03:
            item.always = {"a": 403}
        elif fault < 0.035:
            item.always = {"a": 503}
        elif fault < 0.1:
            item.troubles = [[503], [503, 503], ["cut"], [500]][item.id % 4]
    return items


def run(server: Services, folder: Path, flags: list[str], kill_at: int | None) -> None:
    arguments = ["dataset", "--out", folder / "dataset", "--downloads", folder / "videos", *flags]
    environment = {k: v for k, v in os.environ.items() if k not in ("FLICKR_API_KEY", "ADACONV_CONTACT")}
    environment = {k: v for k, v in environment.items() if not k.lower().endswith("_proxy")}
    index_hash = hashlib.sha256(server.archive_index()).hexdigest()
    script = f"from benchmarks.fetching import build; build({server.url!r}, {index_hash!r})"
    process = subprocess.Popen([sys.executable, "-c", script, *map(str, arguments)], env=environment)
    while process.poll() is None and not (kill_at and len(list(folder.glob("videos/*.mp4"))) >= kill_at):
        time.sleep(0.01)
    process.kill()
    process.wait()


def build(url: str, index_hash: str) -> None:
    from adaconv.cli import main

    redirect(url)
    flickr_archive.INDEX_SHA256 = index_hash
    http.time = FastClock(SPEED)
    main()


def report(server: Services, folder: Path) -> None:
    videos = adaconv.inspect(folder / "dataset").videos
    twice = sum(count > 1 for count in server.sent.values())
    print(f"{dict(Counter(video.reason or video.status for video in videos))}; {twice} sent whole twice")
    for host in sorted({hit.host for hit in server.hits}):
        hits, policy = [hit for hit in server.hits if hit.host == host], policy_for(f"https://{host}", identified=False)
        times = np.sort([hit.time for hit in hits])
        most = (np.searchsorted(times, times + 60) - np.arange(len(times))).max()
        print(f"{host}: {len(times)} requests, at most {most} in a minute (limit {np.ceil(60 / policy.interval):.0f})")
        if refused := [hit for hit in hits if hit.status in policy.slow_down]:
            pause = server.throttle_seconds if 429 in {hit.status for hit in hits} else policy.first_pause
            # A file that has cost the others too much is given up, and its last refusal holds nobody back.
            last_for_file = {hit.path: hit for hit in hits}
            starts = [hit.time for hit in refused if hit.status == 429 or last_for_file[hit.path] is not hit]
            slipped = sum(((start < times) & (times < start + pause)).sum() for start in starts)
            print(f"  {len(starts)} pauses of {pause} s or more, with {slipped} requests during them")
            print(f"  {len(refused) - len(starts)} refusals ended a file's tries, and paused nothing")
        if server.peak[host]:
            print(f"  downloads at once: {server.peak[host]} (limit {policy.connections})")
    print(f"{(server.hits[-1].time - server.hits[0].time) / 3600:.1f} hours on the fast clock")


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("source", nargs="?", help="not used")
    arguments.add_argument("--videos", type=int, default=300)
    arguments.add_argument("--commons", action="store_true", help="the archive is out of reach")
    options = arguments.parse_args()
    videos, catalogue = options.videos, commons_catalogue if options.commons else archive_catalogue
    with scratch() as folder, Services() as server:
        server.items, server.page_size, server.clock = catalogue(2 * videos, folder), 8, FastClock(SPEED).time
        server.search_troubles, server.delay = [None, 503, None, {"error": {"code": "maxlag"}}], 8 / SPEED
        for item in server.items if options.commons else ():
            item.always["a"] = 403
        threading.Thread(target=server.serve_forever, daemon=True).start()
        for kill_at in (videos // 4, 2 * videos // 3, None):
            run(server, folder, ["--videos", str(videos)], kill_at)
        server.shutdown()
        report(server, folder)


if __name__ == "__main__":
    main()
