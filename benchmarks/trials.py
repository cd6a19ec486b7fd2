"""How far are the prices from the truth, on eleven kinds of simulated book? It prints Markdown.

python -m benchmarks.trials [--trials trucks fleets] [--seeds 10]
"""

import argparse
import warnings

import numpy as np

import hiercred as hc
from benchmarks.league_entrants import early_stopped_lightgbm
from tests.trial_books import OUTCOME, TRIALS, error

LEAVES = (4, 8, 16)


def flat_rate(book, quotes, power):
    return np.full(len(quotes), np.average(book["y"], weights=book["w"])), False


def lightgbm(book, quotes, power):
    """The best of three sizes of tree on the validation rows, without a cap, and balanced."""
    table, y, w = book.drop(columns=OUTCOME), book["y"].to_numpy(float), book["w"].to_numpy()
    fits = [early_stopped_lightgbm(table, y, w, power, leaves) for leaves in LEAVES]
    best = min(fits, key=lambda fit: min(fit.best_score["valid_0"].values()))

    def price(rows):
        columns = rows[table.columns]
        labels = columns.select_dtypes(exclude="number").columns
        return best.predict(columns.astype(dict.fromkeys(labels, "category")))

    return price(quotes) * (w @ y) / (w @ price(book)), False


def search(book, quotes, power):
    fit = hc.search("y ~ . - truth", book, weights="w", power=power)
    tables = fit._record.predictor.design.shrunk.values()
    return fit.predict(quotes), any(len(table.axes) == 2 for table in tables)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", nargs="+", choices=list(TRIALS), default=list(TRIALS))
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    warnings.simplefilter("ignore", hc.HiercredWarning)
    print("| Book | Flat rate | LightGBM | `search` | Its worst | Books with a false pair |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in options.trials:
        trial, errors, false = TRIALS[name], [], 0
        for seed in range(options.seeds):
            book, quotes = trial.book(seed), trial.quotes(seed)
            answers = [price(book, quotes, trial.power) for price in (flat_rate, lightgbm, search)]
            errors.append([100 * error(prices, quotes) for prices, _ in answers])
            false += answers[-1][1]
        figures = [*np.median(errors, axis=0), np.max(errors, axis=0)[-1]]
        print(f"| {name} | {' | '.join(f'{x:.1f}' for x in figures)} | {false} |", flush=True)


if __name__ == "__main__":
    main()
