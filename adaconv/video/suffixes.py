"""The file endings that mean a video."""

_VIDEO = ".3gp .avi .dv .flv .gif .m2ts .m4v .mkv .mov .mp4 .mpeg .mpg .mts .mxf .ogv .ts .webm .wmv .y4m"
VIDEO_SUFFIXES = set(_VIDEO.split())
