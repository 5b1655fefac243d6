"""A jump process whose rates are known only by their logarithms.

States are eliminated one at a time, as by Grassmann, Taksar and Heyman, Oper. Res. 33, 1107 (1985). That
never subtracts, so it works on logarithms and keeps every digit however far apart the rates are. With the
maximum in place of the sum, it gives the limit of vanishing noise.
"""

from __future__ import annotations

import numpy as np

from torchmam._errors import StatesError


def log_weights(log_rates: np.ndarray, add: np.ufunc = np.logaddexp) -> np.ndarray:
    """The stationary distribution, `(N,)`, from the logarithms `(N, N)` of the rates from row to column."""
    rates, left, removed = _off_diagonal(log_rates), list(range(len(log_rates))), []
    while movable := [state for state in left if rates[state].max() > -np.inf]:
        left.remove(state := movable[-1])
        outflow = add.reduce(rates[state])
        removed.append((state, rates[:, state] - outflow))
        _bypass(rates, state, outflow, add)
    if len(left) > 1:
        raise StatesError(
            f"{len(left)} groups of states can never be left, so the weights depend on the start"
        )
    weights = np.full(len(rates), -np.inf)
    weights[left] = 0
    for state, inflow in reversed(removed):
        weights[state] = add.reduce(weights + inflow)
    return weights - add.reduce(weights)


def log_passage_times(log_rates: np.ndarray) -> np.ndarray:
    """The mean time from each row's state to each column's: infinite unless arrival is certain."""
    return np.stack([_log_times_to(log_rates, target) for target in range(len(log_rates))], 1)


def _log_times_to(log_rates: np.ndarray, target: int) -> np.ndarray:
    """Solves `outflow_i t_i = wait_i + sum_j k_ij t_j`, where each wait starts at 1."""
    rates, waits, removed = _off_diagonal(log_rates), np.zeros(len(log_rates)), []
    for state in range(len(rates)):
        if state == target:
            continue
        outflow, senders = np.logaddexp.reduce(rates[state]), rates[:, state] > -np.inf
        stay, trapped = waits[state] - outflow, outflow == -np.inf
        removed.append((state, stay, rates[state] - (0 if trapped else outflow)))
        waits[senders] = np.logaddexp(waits[senders], rates[senders, state] + stay)
        _bypass(rates, state, 0 if trapped else outflow, np.logaddexp)
    times = np.full(len(rates), -np.inf)
    for state, stay, chances in reversed(removed):
        onward = chances > -np.inf
        times[state] = np.logaddexp.reduce([stay, *(chances[onward] + times[onward])])
    return times


def _bypass(rates: np.ndarray, state: int, outflow: float, add: np.ufunc) -> None:
    """Send what enters `state` straight on to where it would go next."""
    add(rates, rates[:, state, None] + rates[state] - outflow, out=rates)
    rates[state] = rates[:, state] = -np.inf
    np.fill_diagonal(rates, -np.inf)


def _off_diagonal(log_rates: np.ndarray) -> np.ndarray:
    return np.where(np.eye(len(log_rates), dtype=bool), -np.inf, log_rates)
