"""The rules around the networks: corrections that are written by hand, for what the networks get wrong.

A rule is a function `rule(make, pair)`, where `make` is the network with the rules that are further in. Like `make`,
it returns a function from a time to a frame. It may change the pair that it passes on, or the frames that come back.
Two rules have to act inside the network, on its tiles and kernels, so they only mark pixels in the `Pair`.
"""

from collections.abc import Callable
from functools import partial

from adaconv.model.ops.frames import Between, Make, Pair
from adaconv.model.rules.balls import draw_balls
from adaconv.model.rules.bars import keep_out_of_bars
from adaconv.model.rules.captions import hold_captions
from adaconv.model.rules.light import even_out_light
from adaconv.model.rules.stillness import skip_still_parts

Rule = Callable[[Make, Pair], Between]

# From the outermost to the innermost, with the families of network that each is for. "kernel" is the paper's.
RULES: dict[Rule, tuple[str, ...]] = {
    even_out_light: ("kernel", "aligned", "pyramid"),
    keep_out_of_bars: ("aligned",),
    draw_balls: ("aligned",),
    skip_still_parts: ("aligned",),  # a mixer takes its own masks from stillness.py, at each halving of the interval
    hold_captions: ("aligned",),
}


def with_rules(make: Make, family: str) -> Make:
    for rule, families in reversed(RULES.items()):
        if family in families:
            make = partial(rule, make)
    return make
