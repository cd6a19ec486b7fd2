"""Draw formulas as an R user might type them, and break some. The data are simulated."""

import re

import numpy as np
import pandas as pd


def simulated(rows=240):
    rng = np.random.default_rng(13)
    data = pd.DataFrame(
        {
            "g": rng.integers(0, 12, rows),
            "h": rng.choice(list("pqrst"), rows),
            "a": rng.choice(["city", "rural", "town"], rows),
            "b": rng.choice(["u", "v"], rows),
            "t": rng.integers(0, 6, rows),
            "x": rng.uniform(1, 9, rows).round(2),
            "z": rng.normal(0, 1, rows).round(2),
            "flag": rng.random(rows) < 0.4,
        }
    )
    trend = 0.3 * data["t"] + np.sin(data["x"]) + (data["a"] == "town") * data["z"]
    return data.assign(y=20 + trend + data["g"] % 4 + rng.normal(size=rows))


# Each <symbol> is replaced by one of its rules. The first rules end the recursion.
RULES = {
    "number": [
        *("x", "t", "z", "x", "t"),
        *("log(<positive>)", "sqrt(<positive>)", "log(<positive>, 2)", "abs(<number>)"),
        *("(<number> + <number>)", "<number> * <number>", "<number> / <positive>", "-z^2"),
        *("<number> - 2 * t %/% 2", "x %% 2.5", "2^-t", "floor(<number>)", "round(x, 0)"),
        *("pmin(<number>, 4L)", "pmax(<number>, z, 0)", "ifelse(<test>, <number>, 1)"),
        *("as.numeric(<test>)", "as.numeric(<factor>)", "(<test>) * <number>", "exp(z)"),
        *("scale(<number>)", "scale(x, center = FALSE)", "scale(t, 1, 10)", "scale(z, scale = F)"),
    ],
    "positive": ["x", "(t + 1)", "x^2", "pmax(<number>, 0.5)"],
    "test": [
        *("flag", "t > 2", "z <= 0", "a == 'town'", "b != 'u'"),
        *("<number> > 2.005", "t %in% c(1, 4)", "t %in% 2:4", "a %in% c('city', 'town')"),
        *("!(<test>)", "!t %in% c(0, 5)", "<test> & <test>", "<test> | <test>", "t %% 2 == 0"),
        *("flag == T", "2 * t %in% c(1, 2) > 1"),
    ],
    "factor": [
        *("factor(a)", "as.factor(t)", "factor(b)", "factor(t %/% 2)"),
        *("cut(x, c(0, 3, 6, Inf))", "cut(x, 3)", "cut(t, c(0, 2, 5), include.lowest = TRUE)"),
        *("cut(t, seq(0, 6, by = 2), right = FALSE)", "cut(z, c(-Inf, 0, Inf), c('lo', 'hi'))"),
        *("relevel(factor(a), ref = 'town')", "relevel(factor(h), 3)", "interaction(b, <test>)"),
        *("factor(a, levels = c('town', 'city', 'rural'))", "factor(t, ordered = TRUE)"),
        *("factor(b, labels = c('one', 'two'))", "factor(ifelse(<test>, 'yes', 'no'))"),
    ],
    "variable": [
        *("x", "t", "z", "a", "b", "flag"),
        *("I(<number>)", "I(<number>)", "I(<test>)", "(t + z > 2)", "<factor>", "<factor>"),
        *("poly(x, 2)", "poly(<number>, 1)", "poly(t, degree = 3, raw = TRUE)", "log(<positive>)"),
        *("ns(x, 3)", "ns(z, knots = c(-0.5, 0.5), Boundary.knots = c(-1, 1))", "ns(t, df = 2)"),
        *("bs(x, df = 4)", "bs(t, knots = 3, degree = 1)", "bs(pmin(x, 4), df = 5)"),
        *("bs(x, knots = c(3, 6), Boundary.knots = c(0, 10))", "scale(<number>)"),
    ],
    "term": [
        *("<variable>",) * 6,
        *("<variable>:<variable>", "<variable> * <variable>", "b/<variable>", "x %in% a"),
        *("(<variable> + <variable> + z)^2", "(<variable> + x):b", "(x + t) * b - t:b"),
    ],
    "fixed": [
        *("<term>", "<term> + <term>", "<term> + <term> + <term>"),
        *("0 + <term>", "<term> - 1", "-1 + <term>", "<term> + -1", "<term> + (x - 1)"),
        *("0 + <term> + 1", "<term> + offset(<number>)", "<term> + x - x"),
    ],
    "random": [
        *("(1 | g)",) * 6,
        *("(1 | g) + (1 | h)", "(1 | g/b)", "(1 | g:b)", "(-1 + t | g)", "(0 + x | g)"),
        *("(z || g)", "(1 | g) + (z - 1 | g)"),
    ],
    "response": ["y", "y", "y", "log(y)", "I(y / 2 + (t > 2 & z < 1))", "pmin(y, 24)"],
}
_SPLINTERS = [
    *"()[]{}+-*/:^,.=|~!&<>@$'`?",
    *("%in%", "%%", "%/%", "%o%", "&&", "||", "==", "**", "<-", "in", "not", "if", "lambda"),
    *("0", "1", "2", "-3", "0.5", "1e999", "1e-320", "999999999999", "9^9^9", "3L", "1:3", "007"),
    *("T", "NA", "NULL", "Inf", "''", "'2'", "'town'", "c()", "c(1, 2)", "[x]", "np.pi", "np."),
    *("a", "x", "g", "y", "flag", "df =", "knots =", "degree =", "labels =", "levels =", "Sum"),
    *("C(", "s(", "I(", "bs(", "cr(", "cc(", "ns(", "cut(", "poly(", "c(", "seq(", "Treatment("),
    *("C", "s", "bs", "cr", "ns", "cut", "poly", "c", "seq", "scale", "relevel", "offset", "log"),
    *("factor", "interaction", "as.numeric", "ifelse", "round", "center", "np.where", "np.sum"),
]


def draw(rng, text="<response> ~ <fixed> + <random>", depth=0):
    def expand(symbol):
        rules = RULES[symbol[1]]
        return draw(rng, rules[rng.integers(len(rules) if depth < 6 else 3)], depth + 1)

    return re.sub(r"<([a-z]+)>", expand, text)


def broken(rng):
    """A formula with one or two of its words replaced, added or taken away."""
    words = re.findall(r"[\w.]+|'\w+'|%\S*?%|\S=?", draw(rng))
    for _ in range(rng.integers(1, 3)):
        # Most changes spare the brackets, since an unbalanced formula gets no further.
        places = [i for i, w in enumerate(words) if w not in "()" or rng.random() < 0.1]
        place = rng.choice(places)
        words[place : place + int(rng.random() < 0.8)] = rng.choice(
            _SPLINTERS, int(rng.random() < 0.9)
        )
    return " ".join(words)
