"""What we add to the paper's network. All of it is off in preset `paper`, and on in `compact`.

network.py             the subclass that has them
matching.py, costs.py  --matching: how well the frames match along each tap is added to its logit
mixer.py, halves.py    --mixing: each pixel mixes the kernels around it
training.py            more varied crops, and the mixer's loss
whole_frame.py         inference with matching or a mixer
"""
