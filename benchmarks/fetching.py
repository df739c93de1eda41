"""The bare build against a stand-in for Commons with all its faults, killed twice, on a fast clock."""

import argparse
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import requests

import adaconv
from adaconv.pipeline.sources import commons, rate_limits
from adaconv.pipeline.sources.search import keywords_of
from benchmarks.harness import scratch
from tests.clips import encode, pan
from tests.services import FastClock, Item, Services, redirect

SPEED = 30  # of the clock. Limits and waits keep their real values, and are checked on it
RENDITIONS = ("original", "1080p", "480p", "240p")


def catalogue(count: int, folder: Path) -> list[Item]:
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


def run(server: Services, folder: Path, videos: int, kill_at: int | None) -> None:
    arguments = ["dataset", "--out", folder / "dataset", "--downloads", folder / "videos", "--videos", videos]
    environment = {k: v for k, v in os.environ.items() if k not in ("FLICKR_API_KEY", "ADACONV_CONTACT")}
    environment = {k: v for k, v in environment.items() if not k.lower().endswith("_proxy")}
    script = f"from benchmarks.fetching import build; build({server.url!r})"
    process = subprocess.Popen([sys.executable, "-c", script, *map(str, arguments)], env=environment)
    while process.poll() is None and not (kill_at and len(list(folder.glob("videos/*.mp4"))) >= kill_at):
        time.sleep(0.01)
    process.kill()
    process.wait()


def build(url: str) -> None:
    from adaconv.cli import main

    address, send = commons.API_URL, requests.Session.request
    redirect(url)
    commons.API_URL = address  # the limits go by the host's name, so only the connection is redirected
    requests.Session.request = lambda self, method, to, **rest: send(self, method, to.replace("https:/", url), **rest)
    rate_limits.time = FastClock(SPEED)
    main()


def report(server: Services, folder: Path) -> None:
    videos = adaconv.inspect(folder / "dataset").videos
    twice = sum(count > 1 for count in server.sent.values())
    print(f"{sum(video.status == 'used' for video in videos)} videos used of {len(videos)}; {twice} sent whole twice")
    for host in ("commons.wikimedia.org", "upload.wikimedia.org"):
        times = np.sort([hit.time for hit in server.hits if hit.host == host])
        most = (np.searchsorted(times, times + 60) - np.arange(len(times))).max()
        print(f"{host}: {len(times)} requests, at most {most} in a minute (limit 10)")
    throttles = [hit.time for hit in server.hits if hit.status == 429]
    after = [hit.time - start for start in throttles for hit in server.hits if "upload" in hit.host]
    print(
        f"{len(throttles)} waits of 600 s; requests during them, at seconds: {[round(s) for s in after if 0 < s < 600]}"
    )
    print(f"downloads at once: {server.peak['upload.wikimedia.org']} (limit 2)")
    print(f"{(server.hits[-1].time - server.hits[0].time) / 3600:.1f} hours on the fast clock")


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("source", nargs="?", help="not used")
    arguments.add_argument("--videos", type=int, default=300)
    videos = arguments.parse_args().videos
    with scratch() as folder, Services() as server:
        server.items, server.page_size, server.clock = catalogue(2 * videos, folder), 8, FastClock(SPEED).time
        server.search_troubles, server.delay = [None, 503, None, {"error": {"code": "maxlag"}}], 8 / SPEED
        threading.Thread(target=server.serve_forever, daemon=True).start()
        for kill_at in (videos // 4, 2 * videos // 3, None):
            run(server, folder, videos, kill_at)
        server.shutdown()
        report(server, folder)


if __name__ == "__main__":
    main()
