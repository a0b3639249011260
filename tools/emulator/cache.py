"""Locates the cache of downloads and builds, which is outside the checkout."""

from pathlib import Path

import platformdirs


def get_cache_directory() -> Path:
    return platformdirs.user_cache_path("trundle", appauthor=False)
