"""How often the best frequency's 90% interval holds the truth, on a simulated advertiser.

The simulator's people each see a Poisson number of showings, and respond from the second or third
on. So its curve is not the model's.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.stats import poisson

import leverwise
from benchmarks.measure import in_parallel, print_table

CITIES, WEEKS = 6, 104
MARKETS = {"outcome": "sales", "levers": ["video", "search"]}
MARKETS |= {"reach": {"video": "people"}, "frequency": {"video": "showings"}}


def advertiser(seed):
    """Its table, and the frequency at which a showing does most."""
    rng = np.random.default_rng(seed)
    needed = rng.integers(2, 5)

    def responding(frequency):  # everyone who is reached has seen one, and some see more
        return 0.1 + poisson.sf(needed - 2, frequency - 1)

    index = pd.MultiIndex.from_product(
        [
            [f"city {i}" for i in range(CITIES)],
            pd.date_range("2024-01-01", periods=WEEKS, freq="7D"),
        ],
        names=["city", "week"],
    )
    video, search = 2000 * rng.lognormal(0, 0.3, (2, len(index)))
    showings = 1 + rng.lognormal(rng.uniform(0.3, 1.5), 0.6, len(index))
    people = 100 * video / showings
    effective = people * responding(showings)
    added = 8000 * np.sqrt(effective / effective.mean()) + 130 * np.sqrt(search)
    sales = 50_000 * rng.lognormal(0, 0.015, len(index)) + added
    columns = {"video": video, "search": search, "people": people, "showings": showings}
    grid = np.linspace(1, 12, 1101)
    best = grid[(responding(grid) / grid).argmax()]
    return pd.DataFrame(columns | {"sales": sales}, index).reset_index(), best


def trial(seed):
    rows, best = advertiser(seed)
    model = leverwise.fit(rows, {"markets": MARKETS, "model": {"network": False}})
    (found,) = model.plan().summary["frequencies"]
    return {
        "The interval holds the truth": found["best_low"] <= best <= found["best_high"],
        "The estimate's error, over the truth": abs(found["best"] / best - 1),
        "The interval's width, likewise": (found["best_high"] - found["best_low"]) / best,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=30)
    trials = in_parallel(trial, [(seed,) for seed in range(parser.parse_args().runs)])
    print_table(pd.DataFrame(trials).mean().to_frame("mean"), "{:.2f}")
