"""Simulate the bundled motor portfolio. Run it to write motor.csv.gz and motor_truth.csv again."""

from pathlib import Path

import numpy as np
import pandas as pd

POLICIES = 30_000
POWER = 1.4
BASE_LOSS_COST, BASE_FREQUENCY = 300.0, 0.14
MAKE_VARIANCE, MODEL_VARIANCE = 0.06, 0.08
AREAS = {"A": 1.0, "B": 1.08, "C": 1.2, "D": 0.85, "E": 0.75, "F": 1.5}
AREA_SHARES = [0.26, 0.21, 0.24, 0.14, 0.09, 0.06]
# Invented makes, each with its number of models.
MAKES = {
    "Arden": 24, "Borea": 20, "Calder": 18, "Dovra": 16, "Elmar": 14, "Fenwick": 12, "Galene": 12,
    "Halden": 10, "Istra": 9, "Jorvik": 8, "Kestra": 7, "Lunden": 6, "Marlow": 5, "Norra": 4,
    "Orsay": 3, "Pellam": 2,
}  # fmt: skip


def simulate(seed: int = 2026) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The policies, and the true relativities of each make and model."""
    rng = np.random.default_rng(seed)
    make = np.repeat(np.arange(len(MAKES)), list(MAKES.values()))
    rank = np.concatenate([np.arange(1, count + 1) for count in MAKES.values()])
    truth = pd.DataFrame(
        {
            "make": np.array(list(MAKES))[make],
            "model": np.char.mod("M%02d", rank),
            "make_relativity": rng.gamma(1 / MAKE_VARIANCE, MAKE_VARIANCE, len(MAKES))[make],
            "model_relativity": rng.gamma(1 / MODEL_VARIANCE, MODEL_VARIANCE, len(make)),
        }
    ).round(6)

    popularity = (make + 1.0) ** -1.2 * rank**-1.9
    car = truth.take(rng.choice(len(truth), POLICIES, p=popularity / popularity.sum()))
    year = np.sort(rng.integers(2021, 2026, POLICIES))
    area = rng.choice(len(AREAS), POLICIES, p=AREA_SHARES)
    age = np.rint(18 + 67 * rng.beta(1.6, 2.3, POLICIES)).clip(18, 80).astype(int)
    exposure = np.where(rng.random(POLICIES) < 0.65, 1.0, rng.uniform(0.08, 1, POLICIES).round(3))

    by_age = np.exp(0.9 * np.exp(-(age - 18) / 7) + 0.012 * np.maximum(age - 62, 0))
    relativity = (car["make_relativity"] * car["model_relativity"]).to_numpy()
    relativity = relativity * np.array(list(AREAS.values()))[area] * by_age * 1.03 ** (year - 2021)
    # Frequency and severity share the relativity so that the dispersion is the same for all.
    claims = rng.poisson(exposure * BASE_FREQUENCY * relativity ** (2 - POWER))
    severity = BASE_LOSS_COST / BASE_FREQUENCY * relativity ** (POWER - 1)
    shape = (2 - POWER) / (POWER - 1)
    policies = pd.DataFrame(
        {
            "year": year,
            "area": np.array(list(AREAS))[area],
            "driver_age": age,
            "make": car["make"].to_numpy(),
            "model": car["model"].to_numpy(),
            "exposure": exposure,
            "claims": claims,
            "loss": rng.gamma(claims * shape, severity / shape).round(2),
            "expected_loss_cost": (BASE_LOSS_COST * relativity).round(2),
        }
    )
    return policies, truth


if __name__ == "__main__":
    policies, truth = simulate()
    folder = Path(__file__).parent
    policies.to_csv(
        folder / "motor.csv.gz", index=False, compression={"method": "gzip", "mtime": 0}
    )
    truth.to_csv(folder / "motor_truth.csv", index=False)
