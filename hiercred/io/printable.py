"""The base class of the results that print as a report."""

from hiercred.io.report import Report


class Printable:
    def _report(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()
