"""The likelihood of experiments' unit rows: who responds most.

Unit i responds by its experiment's mean effect times `1 + z[i] @ weights[lever]`, where z are its
standardised covariates. The rows enter through exact sufficient statistics: see `Effect`.
"""

import numpy as np

from leverwise.arrays import Floats
from leverwise.experiments.evidence import Evidence

SPREAD = 0.5  # of a weight, before any evidence


def unit_weights(evidence: Evidence, returns: Floats, fade: Floats, levers: list[str]) -> Floats:
    """The posterior mean (levers, covariates), given the model's `returns` for the experiments."""
    count = evidence.unit_evidence.shape[1]
    design = evidence.unit_design * returns[:, None, None]
    weights = np.zeros((len(levers), count))
    for i, lever in enumerate(levers):
        counted = fade * (evidence.readouts["lever"] == lever).to_numpy()
        gram = np.einsum("e,eij,eik->jk", counted, design, design) + np.eye(count) / SPREAD**2
        pull = np.einsum("e,eij,ei->j", counted, design, evidence.unit_evidence)
        weights[i] = np.linalg.solve(gram, pull)
    return weights
