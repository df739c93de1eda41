"""CPUs and GPUs: choosing one that works, the precision to use on it, and its memory."""
