"""The report's page: its figures are those of the public functions, and it holds nothing else."""

import io
import re
from html.parser import HTMLParser
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure

import hiercred as hc
from hiercred.io import page as html
from tests.analysis.plots.test_plotted_tables import COUNTS, RAW
from tests.examples import for_models, portfolio, quietly

DATA, NEW = portfolio(), portfolio(seed=4)


class Page(HTMLParser):
    """A report as a browser would read it."""

    def __init__(self, source, figures=()):
        super().__init__()
        self.source, self.figures, self.tags = source, list(figures), []
        self.texts = {"h2": [], "h3": [], "li": [], "caption": [], "p": [], "title": []}
        self.tables, self._open = [], None
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "table":
            self.tables.append([])
        elif tag == "tr":
            self.tables[-1].append([])
        elif tag in ("td", "th", *self.texts):
            self._open = self.texts[tag] if tag in self.texts else self.tables[-1][-1]
            self._open.append("")

    def handle_endtag(self, tag):
        if tag == "caption":
            self.tables[-1].append([self._open[-1]])
        if tag in ("td", "th", *self.texts):
            self._open = None

    def handle_data(self, text):
        if self._open is not None:
            self._open[-1] += text

    @property
    def sections(self):
        return [title.partition(". ")[2] for title in self.texts["h2"]]

    def captioned(self, caption):
        """The cells of each table whose caption starts so, as text."""
        return [
            pd.DataFrame(lines, columns=["index", *head[1:]]).set_index("index")
            for (title, *_), head, *lines in (t for t in self.tables if len(t[0]) == 1)
            if title.startswith(caption)
        ]


@pytest.fixture
def report(monkeypatch):
    """Make a report, and keep its figures in the place of their pictures."""

    def make(*arguments, **options):
        figures, file = [], io.StringIO()
        monkeypatch.setattr(html, "picture", lambda figure, *_: figures.append(figure) or "")
        hc.report(*arguments, file, **options)
        return Page(file.getvalue(), figures)

    return make


def assert_shows(cells, table):
    """Every cell is the public figure, to the digits that it has."""
    assert cells.shape == np.shape(table)
    for text, value in zip(cells.to_numpy().flat, np.asarray(table, float).flat, strict=True):
        digits, unit = text.replace(",", "").rstrip("%"), 0.01 if "%" in text else 1
        half = 0.51 * unit * 10.0 ** -len(digits.partition(".")[2])
        assert abs(float(digits) * unit - value) <= half, (text, value)


def marks(figure):
    """All that a figure draws, axes by axes."""
    return [
        [
            ax.get_title("left").replace("\n", " "),
            *(line.get_xydata().round(9).tolist() for line in ax.lines),
            *(np.round(bar.get_height(), 9) for bar in ax.patches),
            *(image.get_array().round(9).tolist() for image in ax.images),
            *(each.get_offsets().round(9).tolist() for each in ax.collections),
            *(path.vertices.round(9).tolist() for c in ax.collections for path in c.get_paths()),
        ]
        for ax in figure.axes
    ]


def assert_draws(page, plots):
    """The page has these plots, in this order, and no others."""
    ours = [ax for figure in page.figures for ax in marks(figure)]
    theirs = [ax for plot in plots for ax in marks(plot(Figure().subplots()))]
    assert [ax[0] for ax in ours] == [ax[0] for ax in theirs]
    assert repr(ours) == repr(theirs)  # as text, in which NaN equals NaN


def public(function, *arguments, **options):
    return lambda ax: function(*arguments, ax=ax, **options)


def test_each_figure_of_a_fit_is_that_of_a_public_function(report):
    fit = hc.glmc("y ~ area + s(x) + (1 | a)", DATA, weights="w", power=1.5)
    current, model = hc.glm("y ~ area", DATA, weights="w", power=1.5), {"Model": fit}
    page = report(fit, DATA, holdout=NEW, current=current, time="t")
    spreads = np.log(fit.explain(DATA)[["area", "s(x)", "a"]]).std()
    assert list(spreads.sort_values(ascending=False).index) == ["a", "area", "s(x)"]
    columns = ["a", "area", "x"]
    one_ways = [hc.one_way(model, DATA, column) for column in columns]
    by_time = [hc.one_way(model, rows, "t") for rows in (DATA, NEW)]
    overall, by_a, by_x = (hc.impact(fit, current, DATA, by=by) for by in (None, "a", "x"))
    assert_draws(
        page,
        [
            public(hc.plot_ranef, fit, "a"),
            public(one_ways[0].plot),
            public(hc.plot_relativities, fit, "area"),
            public(one_ways[1].plot),
            public(hc.plot_relativities, fit, "x"),
            public(one_ways[2].plot),
            public(hc.plot_lift, model, NEW),
            public(hc.plot_lorenz, model, NEW),
            *(public(hc.plot_actual_expected, model, NEW, column) for column in columns),
            *(public(table.plot) for table in by_time),
            *(public(hc.one_way(model, DATA, [by, "t"]).plot) for by in columns[:2]),
            public(hc.one_way(model, DATA, ["x", "t"], bins={"x": 5}).plot),
            public(overall.plot),
            public(hc.plot_lift, {**model, "Current": current}, NEW, neutral=True),
            public(by_a.plot),
            public(by_x.plot),
        ],
    )
    tables = fit.rating_tables(alpha=0.05)
    assert_shows(page.captioned("area")[0], tables["area"])
    (curve,) = page.captioned("s(x) (")
    lines = tables["s(x)"].index.get_indexer(curve.index.astype(float), "nearest")
    assert_shows(curve, tables["s(x)"].iloc[lines])
    shown = [*page.captioned("One-way"), *page.captioned("Data"), *page.captioned("Hold-out")]
    for cells, table in zip(shown, [*one_ways, *by_time], strict=True):
        assert_shows(cells, table)
    totals = [
        (len(d), d["w"].sum(), d["w"] @ d["y"], d["w"] @ d["y"] / d["w"].sum()) for d in (DATA, NEW)
    ]
    assert_shows(page.captioned("Totals")[0], totals)
    scores = hc.compare([np.full(len(NEW), totals[0][3]), fit], NEW, neutral=False).scores
    lift, double_lift = page.captioned("Scores")
    assert_shows(lift, scores[["actual_over_expected", "gini", "gain", "gain_se"]])
    against = hc.compare([current, fit], NEW, neutral=True).scores
    assert_shows(double_lift, against[["gini", "gain", "gain_se"]])
    assert_shows(page.captioned("By band of change")[0], overall.table.drop(columns="loss"))
    rises = page.captioned("Rises")[0].head(1)
    assert rises.index[0] == f"a: {by_a.table['change'].idxmax()}"
    assert_shows(rises, by_a.table.nlargest(1, "change")[["share", "change"]])
    distance = np.average(
        abs(by_a.table["change"] - overall.total["change"]), weights=by_a.table["current"]
    )
    assert_shows(page.captioned("By column")[0].iloc[:1, 1:], [[distance]])
    effects = fit.explain(DATA)["a"].sort_values()
    shares = DATA["w"][effects.index].cumsum() / DATA["w"].sum()
    ends = [[effects[shares >= share].iloc[0] for share in (0.05, 0.95)]]
    assert_shows(page.captioned("The tables by importance")[0].iloc[:1, 1:], ends)

    finding = " ".join(page.texts["li"][:5])
    line = scores.iloc[1]
    for figure in (
        f"{line['actual_over_expected']:.1%}",
        f"{line['gini']:.3f}",
        f"{overall.changes.max():+.0%}",
        "{lower:.0%} to {upper:.0%}".format(**hc.monitor(fit, NEW).overall),
        f"the current one: its gain is {against['gain'].iloc[1]:.2f}%",
    ):
        assert figure in finding
    assert "What this report lacks" not in page.texts["h3"]
    assert "in-sample" not in page.source.lower()


def test_a_tariff_against_the_current_one(report):
    fit = hc.glm("y ~ area + s(x, special=c(-1))", RAW, **COUNTS)
    current = hc.Tariff.from_fits(fit, RAW, bands={"x": [30, 50]})
    tariff = current.select("area", values={"city": 1.2}, data=RAW)
    page, model = report(tariff, RAW, current=current, fits=fit), {"Tariff": tariff}
    by_x = hc.one_way(model, RAW, "x", bins=[30, 50])
    page.figures = page.figures[:1]
    assert_draws(page, [public(hc.plot_relativities, tariff, "x", fits=fit), public(by_x.plot)])
    cells = page.captioned("Relativities")[0]
    assert list(cells.index) == ["< 30", "30 – 49", "≥ 50", "-1", "Missing"]
    assert list(page.captioned("One-way")[0].index) == list(cells.index)
    assert_shows(cells, tariff.tables["x"][["relativity", "exposure"]])
    blanks = RAW[["x", "area", "g"]].isna()
    assert list(page.captioned("Blanks")[0]["read by the model"]) == ["yes", "yes", "no"]
    assert_shows(page.captioned("Blanks")[0].iloc[:, :2], np.c_[blanks.sum(), blanks.mean()])
    decided = page.captioned("The lines that were decided")[0]
    assert_shows(
        decided[["before", "after"]], tariff.history.query("reason == 'set'")[["before", "after"]]
    )
    own = page.captioned("Each table's own change")[0]
    assert list(own.index) == ["area", "x"]
    assert list(own.loc["x"]) == ["+0.0%", "+0.0%"]
    changes = tariff.predict(RAW) / current.predict(RAW)
    changes = changes / np.average(changes, weights=RAW[COUNTS["weights"]]) - 1
    assert_shows(own.loc[["area"]], [[changes.min(), changes.max()]])
    assert "Lift, and actual against expected (in-sample)" in page.sections


def test_a_premium_shows_each_peril_on_its_buyers_and_what_each_limit_costs(report):
    cars = hc.simulate.perils(6000, seed=1)
    rows = {"theft": cars, "glass": cars[cars["has_glass"]]}
    fits = {p: hc.glm(f"{p} ~ area", rows[p], weights="exposure", power=1.5) for p in rows}
    tariffs = {p: hc.Tariff.from_fits(fits[p], rows[p]) for p in rows}
    terms = {"current": "last_premium", "limits": (-0.2, 0.1), "fixed": 400}
    premium = hc.Premium(tariffs, covers={"glass": "has_glass"}, **terms)
    page = report(premium, cars, fits=fits)
    assert_shows(
        page.captioned("Held by a limit")[0], premium.summary(cars).tables["Held by a limit"]
    )
    totals = cars["exposure"] @ premium.explain(cars).iloc[:, :-2]
    assert_shows(page.captioned("From the perils")[0], np.c_[totals, totals / totals["premium"]])
    for cells, (peril, buyers) in zip(page.captioned("One-way"), rows.items(), strict=True):
        assert_shows(cells, hc.one_way(tariffs[peril], buyers, "area"))
    renewing = cars.dropna(subset="last_premium")
    change = hc.impact(premium, "last_premium", renewing, by="area", response="I(theft + glass)")
    assert f"the total changes by {change.total['change']:+.1%}" in page.texts["li"][4]
    assert f"leaves out {len(cars) - len(renewing):,} rows" in page.source
    assert marks(change.plot())[0] in [ax for figure in page.figures for ax in marks(figure)]


def test_a_loss_cost_is_scaled_to_premiums_that_hold_expenses(report):
    fit = hc.glm("y ~ 1", DATA, weights=DATA["w"].to_numpy(), power=1)
    page = report(fit, DATA, current=1.25 * fit.fittedvalues.to_numpy())
    assert "multiplied by 1.25," in page.source
    assert "0% rise and 0% fall" in page.texts["li"][4]


def test_what_lacks_its_input_is_left_out_and_named(report):
    tariff = hc.Tariff(20, {"area": {"city": 1, "rural": 1.2, "town": 1.5}})
    page = report(tariff, DATA)
    assert page.sections == [
        "The finding",
        "The data",
        "The model",
        "The tables",
        "The selections",
        "Versions",
    ]
    lacking = " ".join(page.texts["li"][5:10])
    assert all(f"{word}=" in lacking for word in ("response", "holdout", "time", "current", "fits"))
    page = report(tariff, pl.from_pandas(DATA), response="y", weights="w")
    assert_shows(
        page.captioned("One-way")[0], hc.one_way(tariff, DATA, "area", response="y", weights="w")
    )


def test_a_tariff_loses_the_rows_that_its_fit_dropped(report):
    with quietly(hc.HiercredWarning):
        fit = hc.glm("y ~ area", RAW, **COUNTS | {"missing": "drop"})
        tariff = hc.Tariff.from_fits(fit, RAW)
    with pytest.warns(hc.HiercredWarning, match="leaves out .* rows with blanks"):
        assert_shows(report(tariff, RAW).captioned("Totals")[0][["rows"]], [[fit.nobs]])


def test_the_columns_that_a_search_left_out_and_its_cap(report):
    data = DATA[["y", "w", "area"]].assign(policy=[f"P{k}" for k in DATA.index])
    with quietly(hc.HiercredWarning):
        fit = hc.search("y ~ .", data, weights="w", power=2, cap=60)
    page = report(fit, data)
    assert page.captioned("Columns that were left out")[0]["reason"].to_dict() == dict(
        fit.left_out[["column", "reason"]].to_numpy()
    )
    assert ["Cap on large claims", fit.summary().facts["Cap on large claims"]] in page.tables[1]
    assert fit.summary().warnings[0] in page.texts["li"]


def test_no_row_is_in_the_file_and_long_tables_are_cut(report):
    data = DATA.assign(client=np.arange(len(DATA)) // 2).set_index(
        "policy-" + DATA.index.astype(str)
    )
    fit = hc.glmc("y ~ (1 | client)", data, weights="w", power=2)
    with pytest.warns(hc.HiercredWarning, match="policy-0") as given:
        page = report(fit, data, holdout=data.assign(client=-1), current="x")
    assert len(given) == 1
    assert any("has not seen the groups of 480 rows" in text for text in page.texts["li"])
    assert "policy-" not in page.source
    assert not page.captioned("One-way")
    assert not page.captioned("Rises")
    (cells,) = page.captioned("client (the 25 heaviest of 240 lines)")
    assert_shows(cells, fit.rating_tables(alpha=0.05)["client"].nlargest(25, "weight").sort_index())


def test_the_file_needs_nothing_else_and_text_stays_text(capsys):
    odd = '<script>alert("$x$")</script>&amp;'
    data = DATA.replace({"city": odd}).rename(columns={"area": "<b>area"})
    fit = hc.glm("y ~ `<b>area`", data, weights="w", power=1)
    hc.report(fit, data, "review.html", title=odd, progress=True)
    page = Page(Path("review.html").read_text("utf-8"))
    assert page.texts["title"] == [odd]
    assert odd in page.captioned("One-way")[0].index
    assert not {"script", "b", "link", "iframe"} & {tag for tag, _ in page.tags}
    targets = [own[key] for _, own in page.tags for key in ("src", "href") if key in own]
    anchors = [f"#{own['id']}" for tag, own in page.tags if tag == "section"]
    assert [target for target in targets if not target.startswith("data:image/")] == anchors
    assert len(targets) == len(anchors) + 3
    assert not re.search(r"url\(|@import", page.source)
    assert "report" in capsys.readouterr().err
    assert not plt.get_fignums()


@for_models(lambda model: model.name in ("additive", "origin", "glmc-shrunk"))
def test_other_models_have_a_report(model, report):
    with quietly():
        fit = model.fit(DATA)
    page = report(fit, DATA)
    assert len(page.captioned("The tables by importance")[0]) == len(fit.rating_tables()) - 1


def test_models_are_listed_under_their_makes(report):
    data = portfolio(rows=13)
    fit = hc.glmc("y ~ (1 | a:b)", data, weights="w", power=1.5)
    (cells,) = report(fit, data).captioned("One-way by a / b (the 25 heaviest of 65 lines)")
    lines = [tuple(name.split(" / ")) for name in cells.index]
    assert_shows(cells, hc.one_way(fit, data, ["a", "b"]).loc[lines])


def test_probabilities_are_not_scaled_to_the_current_ones(report):
    data = DATA.assign(yes=DATA["y"] > DATA["y"].median(), old=0.4)
    page = report(hc.glm("yes ~ 1", data, family="binomial"), data, current="old")
    assert "the total changes by +25.0%" in page.texts["li"][4]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "tt"}, "Did you mean 't'"),
        ({"current": "nothing"}, "no column 'nothing'"),
        ({"current": np.full(len(DATA), np.nan)}, "blank in every row"),
        ({"holdout": NEW.drop(columns="area")}, "no column 'area'"),
        ({"holdout": NEW, "weights": DATA["w"]}, "must name a column"),
        ({"holdout": pl.from_pandas(NEW).lazy()}, "lazy"),
        ({"fits": {}}, "A fit has its own"),
        ({"title": 3}, "title must be text"),
    ],
)
def test_bad_input_leaves_the_old_file(options, message):
    Path("review.html").write_text("old")
    with pytest.raises(hc.HiercredError, match=message):
        hc.report(hc.glm("y ~ area", DATA, weights="w", power=1), DATA, "review.html", **options)
    assert Path("review.html").read_text() == "old"
