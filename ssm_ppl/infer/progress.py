"""The progress bar of every engine."""

import warnings
from typing import Any

with warnings.catch_warnings():
    # Without ipywidgets tqdm falls back to text, which is fine, and says so, which is noise.
    warnings.simplefilter("ignore")
    from tqdm.auto import tqdm


def progress_bar(total: int, label: str, show: bool) -> Any:
    return tqdm(total=total, desc=label, disable=not show, mininterval=0.5, dynamic_ncols=True)
