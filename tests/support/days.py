"""A shop that keeps daily rows, with a known truth."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

DAYS = pd.date_range("2023-01-02", periods=7 * 60)
MARKETS = {"week": "day", "outcome": "sales", "levers": ["email", "video"]}
CONFIG = {"markets": MARKETS, "budget": {"reference_weeks": 13}}


def video_effect(spend):
    """It carries over for some days, and then saturates."""
    return 2 * 2.0 * np.sqrt(1000 * (1000 + lfilter([0.3], [1, -0.7], spend - 1000)))


def email_effect(spend):
    return 3.0 * 8000 * spend / (4000 + spend)


def shop(seed=0):
    """Emails go out on Tuesdays alone, and Saturdays sell half as much again."""
    rng = np.random.default_rng(seed)
    email = 4000 * rng.lognormal(0, 0.3, len(DAYS)) * (DAYS.weekday == 1)
    video = 1000 * rng.lognormal(0, 0.4, len(DAYS))
    swing = np.exp(lfilter([1], [1, -0.97], rng.normal(0, 0.002, len(DAYS))))
    demand = 30_000 * (1 + 0.5 * (DAYS.weekday == 5)) * swing * rng.lognormal(0, 0.002, len(DAYS))
    sales = demand + email_effect(email) + video_effect(video)
    return pd.DataFrame({"day": DAYS, "email": email, "video": video, "sales": sales})
