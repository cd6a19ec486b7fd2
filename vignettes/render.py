"""Run the vignettes, and write each one's Markdown page and figures beside it.

Usage: python vignettes/render.py [--to FOLDER] [NAME ...]
"""

import argparse
import contextlib
import io
import re
import shutil
import tempfile
import warnings
from pathlib import Path

import matplotlib

matplotlib.use("Agg")

HERE = Path(__file__).resolve().parent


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="default: all")
    parser.add_argument("--to", type=Path, default=HERE)
    arguments = parser.parse_args()
    folder = arguments.to.resolve()
    (folder / "figures").mkdir(parents=True, exist_ok=True)
    for name in arguments.names or sorted(p.stem for p in HERE.glob("*.py") if p.stem != "render"):
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            render(HERE / f"{name}.py", folder)
        print(f"Rendered {name}.md")


if __name__ == "__main__":
    main()
