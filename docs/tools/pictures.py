"""Remake docs/pictures/ by running the examples, the README and the tutorial. Names select among them."""

import re
import runpy
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
from PIL import Image

ROOT = Path(__file__).resolve().parents[2]
PICTURES = ROOT / "docs" / "pictures"
SOURCES = [ROOT / "README.md", ROOT / "docs" / "tutorial.md", *sorted((ROOT / "examples").glob("*.py"))]


def run(source: Path) -> None:
    if source.suffix == ".md":
        blocks = re.findall(r"^```python\n(.*?)^```", source.read_text(encoding="utf-8"), flags=re.M | re.S)
        source = Path("page.py")
        source.write_text("\n".join(blocks), encoding="utf-8")
    runpy.run_path(str(source), run_name="__main__")
    plt.close("all")


def keep(picture: Path) -> None:
    """Store it with a palette, which takes about half the room."""
    with Image.open(picture) as image:
        small = image.convert("RGB").quantize(256, kmeans=3, dither=Image.Dither.NONE)
    small.save(PICTURES / picture.name, optimize=True)


def main(names: list[str]) -> None:
    by_name = {source.stem: source for source in SOURCES}
    if unknown := set(names) - set(by_name):
        sys.exit(f"no picture comes from {', '.join(sorted(unknown))}; choose among {', '.join(by_name)}")
    plt.switch_backend("agg")
    plt.style.use("default")
    for name in names or by_name:
        print(f"== {name}")
        with TemporaryDirectory() as folder, chdir(folder):
            run(by_name[name])
            for picture in Path().glob("*.png"):
                keep(picture)


if __name__ == "__main__":
    main(sys.argv[1:])
