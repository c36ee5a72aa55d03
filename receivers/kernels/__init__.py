"""The compiled inner parts of `cs`, `cs_paper`, `lmmse` and `mrc`. Nothing here is public."""
