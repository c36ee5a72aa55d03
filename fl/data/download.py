"""Fetching a data set through torchvision, into the user's cache."""

import os
from pathlib import Path


def cache_folder() -> Path:
    """Where downloads are kept."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "airgrad"


def download(torchvision_name: str, needed: str) -> None:
    """Download into `cache_folder()`. `needed` says which files to fetch by hand if that fails."""
    import torchvision

    try:
        getattr(torchvision.datasets, torchvision_name)(str(cache_folder()), download=True)
    except Exception as error:  # urllib, http.client, gzip and tarfile share no base class
        cause = " ".join(str(error).split())
        raise ValueError(
            f"{torchvision_name} could not be downloaded to {cache_folder()} ({cause}); "
            f"put {needed} in a folder and pass it with --data DIR"
        ) from error
