"""Example data. ``data/README.md`` says where each set comes from."""

from __future__ import annotations

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from hiercred.errors import DataError, require

__all__ = ["debt_cells", "fetch_car", "hachemeister", "motor"]

_CAR_FILE = "dataCar.rda"
_CAR_URL = (
    "https://raw.githubusercontent.com/cran/insuranceData/"
    "5351f3c8e6fff843c7993b1c1d2669f6c1a58123/data/dataCar.rda"
)
_CAR_SHA256 = "830124e270ffd4a77acd70a323a977f675ead52ac492733876810d30220a0869"


def _read(name: str) -> pd.DataFrame:
    """The wheel has the folder inside the package; a checkout has it beside the package."""
    package = Path(__file__).parent
    inside = package / "data" / name
    return pd.read_csv(inside if inside.exists() else package.parent / "data" / name)


def hachemeister() -> pd.DataFrame:
    """Load Hachemeister's (1975) bodily injury claims: five US states over twelve quarters.

    Returns
    -------
    DataFrame
        ``cohort`` (1 for states 1 and 3, else 2), ``state``, ``time``, the mean claim ``ratio``,
        and the number of claims ``weight``.

    Examples
    --------
    >>> hc.datasets.hachemeister().head(2)
       cohort  state  time  ratio  weight
    0       1      1     1   1738    7861
    1       1      1     2   1642    9251
    """
    return _read("hachemeister.csv")


def debt_cells() -> pd.DataFrame:
    """Load the twelve cell means of non-performing loans in Altan, Özdemir and Ebegil (2023).

    There is one row per cell, so a fit needs the paper's within variance:
    ``variances={"Residual": 471102729.8}``.

    Returns
    -------
    DataFrame
        ``bank``, ``loan``, the mean ``debt`` in thousands of Turkish lira, and the number of
        quarters ``weight``.

    Examples
    --------
    >>> int(hc.datasets.debt_cells()["weight"].sum())
    106
    """
    return _read("debt_cells.csv")


def motor(truth: bool = False) -> pd.DataFrame:
    """Load a simulated motor portfolio of 30,000 policies. Its makes and models are invented.

    Parameters
    ----------
    truth : bool
        Add the true ``make_relativity``, ``model_relativity`` and ``expected_loss_cost``.

    Returns
    -------
    DataFrame
        ``year``, ``area``, ``driver_age``, ``make``, ``model`` (numbered within its make),
        ``exposure`` in years, the number of ``claims``, their ``loss``, and ``loss_cost``, which is
        loss over exposure. The loss cost is Tweedie with a power of 1.4.

    Examples
    --------
    >>> hc.datasets.motor().shape
    (30000, 9)
    """
    cars = _read("motor.csv.gz")
    expected = cars.pop("expected_loss_cost")
    cars["loss_cost"] = cars["loss"] / cars["exposure"]
    if truth:
        cars = cars.merge(_read("motor_truth.csv"), how="left").assign(expected_loss_cost=expected)
    return cars


def fetch_car(data_home: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Load the Australian motor policies of De Jong and Heller (2008), as actuaRE prepares them.

    The file is downloaded once, checked against its SHA-256, and kept. It needs the extra ``car``.

    Parameters
    ----------
    data_home : str or Path, optional
        The folder of ``dataCar.rda``. By default the one that the environment variable
        ``HIERCRED_DATA`` names, or else the user's cache. A file there is used without the network.

    Returns
    -------
    DataFrame
        67,566 policies, with the loss cost ``Y``, the exposure ``w``, ``VehicleType``,
        ``VehicleBody``, and the other rating factors.

    Examples
    --------
    >>> hc.datasets.fetch_car().shape
    (67566, 11)
    """
    pooch, rdata = (require(name, "car", "fetch_car") for name in ("pooch", "rdata"))
    folder = Path(
        data_home or os.environ.get("HIERCRED_DATA") or pooch.os_cache("hiercred")
    ).expanduser()
    path = folder / _CAR_FILE
    remedy = f"Download {_CAR_URL} to {folder}, or name its folder in data_home= or HIERCRED_DATA."
    if not path.exists():
        try:
            pooch.retrieve(_CAR_URL, f"sha256:{_CAR_SHA256}", _CAR_FILE, folder)
        except (OSError, ValueError) as error:
            raise DataError(f"Cannot fetch the car data ({error}). {remedy}") from error
    elif pooch.file_hash(str(path)) != _CAR_SHA256:
        raise DataError(f"{path} does not have the SHA-256 checksum of the car data. {remedy}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unknown encoding")  # the file is plain ASCII
        raw = rdata.read_rda(path)["dataCar"]

    cars = pd.DataFrame(
        {"Y": raw["claimcst0"] / raw["exposure"], "w": raw["exposure"]}, dtype=float
    )
    types = {
        "numclaims": int,
        "claimcst0": float,
        "veh_value": float,
        "veh_age": int,
        "gender": str,
        "area": str,
        "agecat": int,
    }
    for name, dtype in types.items():
        cars[name] = raw[name].astype(dtype)
    body = raw["veh_body"].astype(str)
    cars["VehicleType"] = np.where(
        body.isin(["SEDAN", "UTE", "HBACK"]), "Common vehicle", "Uncommon vehicle"
    )
    cars["VehicleBody"] = body
    cars = cars[cars["Y"] < 1e6]
    return cars[cars.groupby("VehicleBody")["w"].transform("sum") >= 100].reset_index(drop=True)
