"""The aligned network's inference on a CPU, in compiled loops. The tests hold it to the torch code beside it."""
