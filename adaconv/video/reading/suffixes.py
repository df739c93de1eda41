"""What a file's ending says about it."""

_VIDEO = ".3gp .avi .dv .flv .gif .m2ts .m4v .mkv .mov .mp4 .mpeg .mpg .mts .mxf .ogv .ts .webm .wmv .y4m"
VIDEO_SUFFIXES = set(_VIDEO.split())
LIST_SUFFIXES = {".txt", ".csv", ".tsv"}
_OTHER = """.aac .ass .bmp .db .docx .flac .gz .h5 .heic .htm .html .ini .jpeg .jpg .json .lock .log .m4a .md .mp3
.nfo .npz .part .pdf .png .py .srt .svg .tar .thm .tif .tiff .vtt .wav .webp .xlsx .xml .xmp .yaml .yml .zip"""
# In a folder these are passed over. Any other file gets a verdict, whatever its name.
OTHER_SUFFIXES = LIST_SUFFIXES | set(_OTHER.split())
