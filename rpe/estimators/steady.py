"""A model linearised over one step, and its steady-state Kalman gain."""

import contextlib
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_are

from rpe.errors import ModelError
from rpe.kernels.block import Matrix, Vector
from rpe.kernels.equations import NOISE
from rpe.kernels.status import OK
from rpe.kernels.system import System
from rpe.model.plan import evaluate_here


@dataclass(frozen=True)
class Linearisation:
    """x' = F·x + w and y = H·x + v, with covariances Q and R, and S between w and v."""

    F: Matrix
    H: Matrix
    Q: Matrix
    R: Matrix
    S: Matrix
    continuous: bool
    after: Vector | None = None  # the state one step on

    def reach(self, scales: Vector) -> Vector:
        """The most that a unit of each state soon moves the outputs, measured in their `scales`."""
        effect, reach = self.H / scales[:, None], np.zeros(len(self.F))
        step = self.F / max(1.0, radius(self.F))
        for _ in range(max(len(self.F), 10)):
            reach = np.maximum(reach, np.linalg.norm(effect, axis=0))
            effect = effect @ step
        return reach

    def closed_loop(self, gain: Matrix) -> Matrix:
        return self.F - (self.F @ gain if self.continuous else gain) @ self.H


def radius(matrix: Matrix) -> float:
    if not np.isfinite(matrix).all():
        return np.inf
    return float(abs(np.linalg.eigvals(matrix)).max(initial=0.0))


def linearise(system: System, span: float) -> Linearisation | None:
    """About the present state, which is left as it is. None if the equations fail there."""
    f, h, n = system.dynamics, system.measurement, len(system.state)
    evaluate_here(system, h, NOISE)
    shared = np.zeros((n, len(h.value)))
    if system.continuous:
        state, order = system.state.copy(), system.order
        system.order, system.span, system.next_inputs = NOISE, span, system.inputs
        status = system.flow.run()
        after = system.state.copy()
        system.state, system.order = state, order
        if status != OK:
            return None
        transition, noise = system.transition[:, :n].copy(), system.noise_cov.copy()
    else:
        evaluate_here(system, f, NOISE)
        transition, noise = f.jacobian[:, :n].copy(), f.loading @ f.loading.T
        shared, after = f.loading @ h.loading.T, f.value.copy()
    parts = (transition, h.jacobian[:, :n].copy(), noise, h.loading @ h.loading.T, shared)
    if not all(np.isfinite(part).all() for part in parts):
        return None
    return Linearisation(*parts, continuous=bool(system.continuous), after=after)


def steady_gain(model: Linearisation, doublings: int) -> tuple[Matrix, Matrix]:
    """The gain and the innovations' covariance after 2^doublings steps. R must be invertible.

    The doubling algorithm (Anderson, 1978) solves the Riccati equation, and unlike the Schur
    method it copes with integrators that no noise drives or no output shows.
    """
    mixing = np.linalg.solve(model.R, model.S.T).T
    a, p = (model.F - mixing @ model.H).T, model.Q - mixing @ model.S.T
    g = model.H.T @ np.linalg.solve(model.R, model.H)
    for _ in range(doublings):
        try:
            inverse = np.linalg.inv(np.eye(len(a)) + g @ p)
        except np.linalg.LinAlgError:
            break
        doubled = a @ inverse @ a, g + a @ inverse @ g @ a.T, p + a.T @ p @ inverse @ a
        if not all(np.isfinite(part).all() for part in doubled):
            break
        settled = (doubled[2] == p).all()
        a, g, p = doubled
        if settled:
            break
    innovations = model.H @ p @ model.H.T + model.R
    link = p @ model.H.T if model.continuous else model.F @ p @ model.H.T + model.S
    return np.asarray(np.linalg.solve(innovations, link.T).T, float), (
        innovations + innovations.T
    ) / 2


def optimal_gain(model: Linearisation) -> Matrix:
    """The steady-state Kalman gain, which must give a stable filter."""
    if not len(model.F):
        return np.zeros(model.S.shape)
    scale = max(model.R.diagonal().max(), (model.H @ model.Q @ model.H.T).diagonal().max())
    scale = scale or model.Q.max()
    with contextlib.suppress(ValueError), np.errstate(all="ignore"):  # LinAlgError is one
        q, r, s = (part / scale for part in (model.Q, model.R, model.S))
        p = solve_discrete_are(model.F.T, model.H.T, (q + q.T) / 2, (r + r.T) / 2, s=s)
        link = p @ model.H.T if model.continuous else model.F @ p @ model.H.T + s
        gain = np.asarray(np.linalg.solve(model.H @ p @ model.H.T + r, link.T).T, float)
        if radius(model.closed_loop(gain)) < 1 - 1e-10:
            return gain
    raise ModelError(
        "the model has no steady-state gain: every mode that does not decay must show in an "
        "output and have some noise; add noise levels, give gain=, or use EKF"
    )


def innovations_with(model: Linearisation, gain: Matrix) -> Matrix | None:
    """The innovations' steady covariance under this gain, or None if the model does not tell."""
    closed, push = model.closed_loop(gain), model.F @ gain if model.continuous else gain
    if radius(closed) >= 1 - 1e-10:
        return None
    shared = push @ model.S.T
    noise = model.Q + push @ model.R @ push.T - shared - shared.T
    error = noise
    for _ in range(45):  # Σ Aᵏ·N·Aᵀᵏ by doubling, which unlike SciPy's solvers ignores units
        error, closed = error + closed @ error @ closed.T, closed @ closed
    covariance = model.H @ error @ model.H.T + model.R
    return (covariance + covariance.T) / 2 if (covariance.diagonal() > 0).all() else None
