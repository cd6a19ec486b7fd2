"""Run the vignettes, and write each one's Markdown page and figures beside it.

Usage: python vignettes/render.py [--to FOLDER | --check] [NAME ...]
"""

import argparse
import contextlib
import io
import re
import shutil
import sys
import tempfile
import warnings
from decimal import Decimal
from difflib import unified_diff
from pathlib import Path

import matplotlib

matplotlib.use("Agg")

HERE = Path(__file__).resolve().parent
OUTPUT = re.compile(r"^```text\n(.*?)^```$", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"[-+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
ITERATIONS = re.compile(r"\d+ iterations?")  # rounding decides when an iteration stops
RELATIVE_TOLERANCE = Decimal("2e-5")


def render(script, folder):
    page, namespace = [f"<!-- Rendered from {script.name} by render.py. Edit that script. -->"], {}
    _, *cells = re.split(r"^# %%(.*)\n", script.read_text("utf-8"), flags=re.MULTILINE)
    for kind, source in zip(cells[::2], cells[1::2], strict=True):
        if "markdown" in kind:
            page.append(re.sub(r"^# ?", "", source, flags=re.MULTILINE).strip())
            continue
        page.append(f"```python\n{source.strip()}\n```")
        with (
            warnings.catch_warnings(record=True) as caught,
            contextlib.redirect_stdout(io.StringIO()) as printed,
        ):
            exec(compile(source, script.name, "exec"), namespace)
        lines = [
            f"{w.category.__name__}: {w.message}" for w in caught
        ] + printed.getvalue().splitlines()
        if lines:
            page.append("\n".join(["```text", *map(str.rstrip, lines), "```"]))
        for figure in sorted(Path().glob("*.png")):
            shutil.move(figure, folder / "figures" / figure.name)
            page.append(f"![{figure.stem.replace('-', ' ')}](figures/{figure.name})")
    (folder / f"{script.stem}.md").write_text("\n\n".join(page) + "\n", "utf-8")


def same_word(shown, printed):
    """Whether two words are equal, but for the last digits of numbers, which vary by machine."""
    if NUMBER.sub("#", shown) != NUMBER.sub("#", printed):
        return False
    for texts in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True):
        old, new = (Decimal(text.replace(",", "")) for text in texts)
        place = min(old.as_tuple().exponent, new.as_tuple().exponent)
        rounding = Decimal(10) ** place if "." in "".join(texts) else 0
        if abs(old - new) > max(rounding, RELATIVE_TOLERANCE * abs(old)):
            return False
    return True


def same_output(shown, printed):
    old, new = (ITERATIONS.sub("iterations", text).split() for text in (shown, printed))
    return len(old) == len(new) and all(map(same_word, old, new))


def same_page(kept, fresh):
    """Text and code must be equal, and output equal up to its last digits."""
    old, new = OUTPUT.split(kept), OUTPUT.split(fresh)
    return old[::2] == new[::2] and all(map(same_output, old[1::2], new[1::2]))


def complaints(name, folder):
    """What the page in the repository lacks, beside the one just rendered into the folder."""
    page = HERE / f"{name}.md"
    kept = page.read_text("utf-8") if page.exists() else ""
    fresh = (folder / page.name).read_text("utf-8")
    figures = re.findall(r"\]\((figures/[^)]+)\)", fresh)
    lines = [f"{figure} is missing" for figure in figures if not (HERE / figure).exists()]
    if not same_page(kept, fresh):
        lines += unified_diff(kept.split("\n"), fresh.split("\n"), page.name, "now", lineterm="")
    return lines


def render_all(names, folder):
    (folder / "figures").mkdir(parents=True, exist_ok=True)
    for name in names:
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            render(HERE / f"{name}.py", folder)
        print(f"Rendered {name}.md")


def check(names):
    with tempfile.TemporaryDirectory() as scratch:
        render_all(names, Path(scratch))
        stale = {name: lines for name in names if (lines := complaints(name, Path(scratch)))}
    for lines in stale.values():
        print(*lines, sep="\n")
    if stale:
        sys.exit(f"Out of date. Run: python vignettes/render.py {' '.join(stale)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="default: all")
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--to", type=Path, default=HERE)
    action.add_argument("--check", action="store_true", help="fail if a page is out of date")
    arguments = parser.parse_args()
    names = arguments.names or sorted(p.stem for p in HERE.glob("*.py") if p.stem != "render")
    if arguments.check:
        check(names)
    else:
        render_all(names, arguments.to.resolve())


if __name__ == "__main__":
    main()
