"""Take the moves that the new experience supports, the best first, and fit them together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hiercred.analysis.renewing.claim_sizes import ClaimSizes
from hiercred.analysis.renewing.credibility import credible_moves
from hiercred.analysis.renewing.moves import Move
from hiercred.analysis.renewing.observed import Observed
from hiercred.analysis.renewing.residuals import Working, working_sums
from hiercred.analysis.renewing.rules import Rules
from hiercred.arrays import Codes, Floats
from hiercred.estimators.glm.evidence import table_evidence
from hiercred.searching.candidates import threshold

_MOST_SWEEPS = 30
_SETTLED = 1e-4  # the root mean square of a sweep's changes in the log premiums


class Rerating:
    """The old premiums are the offset. Each move is fitted in turn, with the others held."""

    def __init__(
        self,
        observed: Observed,
        premiums: Floats,
        sizes: ClaimSizes,
        rules: Mapping[str, Rules],
        lines: Mapping[str, Codes],
    ) -> None:
        self._observed, self._sizes, self._rules, self._lines = observed, sizes, rules, lines
        self._premiums = premiums.copy()
        self._taken: dict[Move, Floats] = {}  # each with its cells' log moves
        self.relativities = {name: own.before for name, own in rules.items()}
        for name in rules:
            self._apply(name)  # a shape holds even if nothing moves

    def run(self, moves: Sequence[Move]) -> None:
        candidates = [move for move in moves if move.variance is None]
        bar = threshold(candidates)
        self._take([move for move in moves if move.variance])
        while candidates:
            working = self._working()
            evidence = [
                self._counted(working, move).evidence(move.cells).value for move in candidates
            ]
            if not max(evidence) > bar:
                break
            self._take([candidates.pop(int(np.argmax(evidence)))])

    def _take(self, moves: Sequence[Move]) -> None:
        self._taken = {move: np.zeros(move.cells.size) for move in moves} | self._taken
        for _ in range(_MOST_SWEEPS if moves else 0):
            before = np.log(self._premiums)
            for move in self._taken:
                self._fit(move)
            change = np.log(self._premiums) - before
            if change.std() < _SETTLED:
                break

    def _fit(self, move: Move) -> None:
        dispersion = self._working().dispersion  # without the drift that this move has taken up
        self._taken[move] = np.zeros(move.cells.size)
        self._apply(move.table)
        working = replace(self._counted(self._working(), move), dispersion=dispersion)
        actual, expected, _ = working.sums(move.cells)
        if not actual.sum() > 0:
            return
        expected *= actual.sum() / expected.sum()
        root, dispersion = move.cells.root, dispersion * working.excess_of_repeats(move.cells)
        variance = move.variance or table_evidence(actual, expected, root, dispersion).variance
        power, is_known = self._sizes.power, move.variance is not None
        self._taken[move] = credible_moves(
            actual, expected, root, dispersion, variance, power, is_known=is_known
        )
        self._apply(move.table)

    def _working(self) -> Working:
        return working_sums(self._observed, self._premiums, self._sizes)

    @staticmethod
    def _counted(working: Working, move: Move) -> Working:
        """Without the entries on lines that the move cannot change."""
        counts = move.cells.codes < move.cells.size - 1
        if counts.all():
            return working
        own = {name: getattr(working, name) * counts for name in ("capped", "trimmed", "expected")}
        return replace(working, **own)

    def _apply(self, name: str) -> None:
        rules, old = self._rules[name], self.relativities[name]
        moves = [own[move.of_line] for move, own in self._taken.items() if move.table == name]
        new = rules.applied(np.sum([np.zeros(len(old)), *moves], axis=0))
        ratio = np.divide(new, old, out=np.ones(len(old)), where=old > 0)
        self._premiums *= ratio[self._lines[name]]
        self.relativities[name] = new
