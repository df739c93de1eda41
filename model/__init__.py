"""Shards in, frames out. Someone who holds the paper should start at `paper/`.

paper/       the paper's network, losses and shift-and-stitch; our additions to it are in a folder of their own
aligned/     the shipped model, which refines an optical flow
pyramid/     a network that finds the motion itself; it is frozen
rules/       what is corrected by hand around those networks
family.py    all that the rest knows of a network

data/, training/, evaluation/, inference/
ops/         operations without weights, and devices
"""
