"""Profiles whose loads do not scale together."""

import numpy as np
import pandas as pd


def varied_profile(case, hours=8760, noise=0.03, blends=True, seed=0):
    """Each load is its own blend of homes, offices and industry, with its own slow noise.

    Without `blends`, all have the same blend.
    """
    random, loads, t = np.random.default_rng(seed), case.network.loads, np.arange(hours)
    hour, weekend, winter = t % 24, (t // 24) % 7 > 4, np.cos(2 * np.pi * t / 8760)

    def bump(at, width):
        return np.exp(-(((hour - at) / width) ** 2))

    homes = (0.55 + 0.2 * bump(8, 2) + 0.4 * bump(19, 3)) * (0.92 + 0.1 * winter)
    offices = (0.55 + 0.45 * bump(13, 5) * np.where(weekend, 0.4, 1)) * (0.96 - 0.04 * winter)
    industry = np.where(weekend, 0.7, 0.85) + 0.1 * bump(12, 6)
    shares = random.dirichlet([2, 2, 2] if blends else [1e9] * 3, len(loads.mva))
    scale = np.column_stack([homes, offices, industry]) @ shares.T
    drift = random.normal(0, noise, scale.shape)
    for k in range(1, hours):
        drift[k] = 0.9 * drift[k - 1] + np.sqrt(1 - 0.81) * drift[k]
    mva = scale * (1 + drift) * loads.mva
    columns = {f"p_load_mw:{label}": mva.real[:, k] for k, label in enumerate(loads.labels)}
    columns |= {f"q_load_mvar:{label}": mva.imag[:, k] for k, label in enumerate(loads.labels)}
    return pd.DataFrame(columns)
