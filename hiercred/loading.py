"""`load`, which opens every kind of saved file."""

from __future__ import annotations

from typing import Any

from hiercred.io import envelope
from hiercred.io.files import File
from hiercred.io.values import Fields
from hiercred.models.by_name import BY_NAME
from hiercred.premium import storage as premiums
from hiercred.premium.premium import Premium
from hiercred.results.fit import Fit
from hiercred.results.storage import fits
from hiercred.searching.search import search
from hiercred.tariff import storage
from hiercred.tariff.tariff import Tariff


def load(path: File) -> Any:
    """Read a saved fit, tariff or premium. No code in it is run but listed formula functions.

    Parameters
    ----------
    path : str, Path or open file
        The JSON file that `Fit.save`, `Tariff.save` or `Premium.save` wrote.

    Returns
    -------
    Fit, Tariff or Premium
        A fit has every member but ``fittedvalues`` and ``resid``, which need the rows.

    Examples
    --------
    >>> hc.hierarchical("ratio ~ (1 | state)", hc.datasets.hachemeister()).save("model.json")
    >>> hc.load("model.json")
    <hiercred.Fit: hierarchical('ratio ~ (1 | state)'), 60 rows>
    """
    return envelope.read(
        path,
        {envelope.FIT: _read_fit, envelope.TARIFF: _read_tariff, envelope.PREMIUM: _read_premium},
    )


def _read_fit(content: Fields, version: int) -> Fit:
    record = fits.read(content, version)
    return Fit(record, None, search if record.search else BY_NAME[record.statistics.model])


def _read_tariff(content: Fields, version: int) -> Tariff:
    return Tariff._of(storage.read(content, version))


def _read_premium(content: Fields, version: int) -> Premium:
    return Premium._of(premiums.read(content, version))
