"""Progress bars that stay out of sight unless a run turns out to be long."""

from tqdm import tqdm

_QUIET_SECONDS = 2.0


def progress_bar(total: float, label: str, unit: str, *, show: bool, done: float = 0) -> tqdm:
    return tqdm(
        total=total,
        initial=done,
        desc=label,
        unit=unit,
        unit_scale=total >= 1000,
        disable=not show,
        delay=_QUIET_SECONDS,
        mininterval=0.5,
        leave=False,
    )
