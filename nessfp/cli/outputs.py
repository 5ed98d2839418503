"""The files that a command writes: checked before the work starts, and written atomically."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from nessfp.cli.printing import print_note
from nessfp.errors import ModelError
from nessfp.io.atomic_files import PathLike, atomic_write, check_output

FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")
_DOTS_PER_INCH = 150


def check_outputs(
    inputs: Sequence[PathLike],
    *,
    out: Path | None = None,
    plot: Path | None = None,
    suffixes: Sequence[str] = (".npz",),
) -> None:
    """Refuse an `--out` or `--plot` that is an input, cannot be written, or has a suffix not offered."""
    for option, path, offered in (("--out", out, suffixes), ("--plot", plot, FIGURE_SUFFIXES)):
        if path is None:
            continue
        check_output(path, inputs)
        if path.suffix.lower() not in offered:
            raise ModelError(f"{option} {path}: the name must end in one of {', '.join(offered)}")
    if out is not None and plot is not None and os.path.realpath(out) == os.path.realpath(plot):
        raise ModelError(f"--out and --plot both lead to {os.path.realpath(out)}; give two files")


def write_figure(path: Path, draw: Callable[[], Any]) -> None:
    """Save what `draw` returns: a Figure, an Axes or a list of Axes. No display is needed."""
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    drawn = draw()
    figure = (drawn[0] if isinstance(drawn, list | tuple) else drawn).figure.figure
    try:
        with atomic_write(path) as stream:
            figure.savefig(stream, format=path.suffix[1:].lower(), dpi=_DOTS_PER_INCH)
    finally:
        pyplot.close(figure)
    print_note(f"wrote {path}")
