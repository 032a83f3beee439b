"""A synthetic health-record cohort with monthly visits and a rare event, and our model for it."""

import numpy as np
import pandas as pd
from scipy.special import expit

import jcltmle

FIXED = ["age", "sex", *(f"b{j}" for j in range(8))]
TERMS = " + ".join(["ldl", "ill", *FIXED])


def _months(random, patients, first, last, force=None):
    """Move `patients` on a month at a time, and yield who has the event and who would leave."""
    age, history, n = patients["age"], patients["history"], patients["age"].size
    for month in range(first, last):
        ldl, ill, statin = patients["ldl"], patients["ill"], patients["statin"]
        if month > first:
            ldl = 0.85 * ldl - 0.15 * statin + 0.5 * random.standard_normal(n)
            ill = np.maximum(ill * (random.random(n) < 0.9), random.random(n) < expit(-4 + 0.4 * ldl + 0.4 * age))
        habit = np.where(statin == 1, 3.6, -4.2) if month else -1
        statin = (random.random(n) < expit(habit + 0.5 * ldl + 0.3 * age + 0.7 * ill + 0.15 * history[:4].sum(0))) * 1.0
        statin = statin if force is None else np.full(n, float(force))
        hazard = expit(-5.6 + 0.45 * ldl + 0.5 * age + 0.9 * ill + 0.2 * history.sum(0) - 0.3 * statin)
        event = random.random(n) < hazard
        patients.update(ldl=ldl, ill=ill, statin=statin)
        yield month, event, (random.random(n) < expit(-4.6 + 0.3 * ldl - 0.3 * age + 0.5 * ill)) & ~event


def simulate(n, months, seed):
    """Return long data."""
    random = np.random.default_rng(seed)
    age, sex = random.standard_normal(n), (random.random(n) < 0.5) * 1.0
    history = (random.random((8, n)) < np.geomspace(0.3, 0.02, 8)[:, None]) * 1.0
    now = {"age": age, "history": history, "ldl": random.standard_normal(n), "statin": np.zeros(n)}
    now["ill"] = (random.random(n) < 0.1) * 1.0
    followed, rows = np.ones(n, bool), []
    for month, event, leaves in _months(random, now, 0, months):
        leaves &= month + 1 < months
        columns = {"id": np.arange(n) + 1, "month": month, "ldl": now["ldl"], "ill": now["ill"]}
        columns |= {"statin": now["statin"].astype(int), "event": event * 1, "left": leaves * 1}
        rows.append(pd.DataFrame(columns | dict(zip(FIXED, [age, sex, *history], strict=True)))[followed])
        followed = followed & ~event & ~leaves
    return pd.concat(rows, ignore_index=True)


def true_trial_risks(months, follow_up, n=100_000):
    """Return the risks under "always" and "never", over all visits at which a patient has not yet been treated."""
    data = simulate(n, months, seed=0)
    entries = data[data.groupby("id")["statin"].cumsum() == data["statin"]]
    risks = []
    for force in (1, 0):
        now = {name: entries[name].to_numpy() for name in ("age", "ldl", "ill", "statin")}
        now["history"] = entries[FIXED[2:]].to_numpy().T
        events = [event for _, event, _ in _months(np.random.default_rng(1), now, 0, follow_up, force)]
        risks.append(np.any(events, axis=0).mean())
    return np.array(risks)


def model(data, formula="event ~ C(month) * strategy", **changes):
    formulas = {
        "treatment": f"statin ~ lag(statin) + {TERMS}",
        "censoring": f"left ~ {TERMS}",
        "outcome": f"event ~ statin + {TERMS}",
    }
    return jcltmle.ltmle(formula, data, id="id", time="month", family="survival", **formulas | changes)
