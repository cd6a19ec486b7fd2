"""A Sphinx extension that writes the sample report from simulated data, and links to it.

The report is not in the repository, so the link is added to the manual's page only on the site.
"""

from pathlib import Path

from sphinx.application import Sphinx

import hiercred as hc

PAGE, FILE = "docs/report", "sample-report.html"
LINK = f'<p>Open <a href="{FILE}">a sample report</a>, which is made from simulated data.</p>'


def write_sample(path: Path) -> None:
    cars = hc.datasets.motor()
    past, latest = cars[cars["year"] < 2025], cars[cars["year"] == 2025]
    rows = {"weights": "exposure", "power": 1}
    fit = hc.search("I(claims / exposure) ~ driver_age + area + (1 | make/model)", past, **rows)
    tariff = hc.Tariff.from_fits(fit, past, bands={"driver_age": [22, 25, 30, 40, 50, 60, 70]})
    tariff = tariff.select("make", bounds=(0.85, 1.2), data=past)
    current = hc.Tariff.from_fits(hc.glm("I(claims / exposure) ~ area", past, **rows), past)
    title = "Claim frequency of a simulated motor book"
    hc.report(
        tariff, past, path, holdout=latest, current=current, time="year", fits=fit, title=title
    )


def add_link(app: Sphinx, name: str, source: list[str]) -> None:
    if name == PAGE:
        source[0] = source[0].replace("\n## ", f"\n{LINK}\n\n## ", 1)


def finish(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.format == "html":
        write_sample((Path(app.outdir) / PAGE).with_name(FILE))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_link)
    app.connect("build-finished", finish)
