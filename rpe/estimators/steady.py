"""A model linearised over one step, and its steady-state Kalman gain."""

from dataclasses import dataclass

import numpy as np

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
        system.state, system.order = state, order
        if status != OK:
            return None
        transition, noise = system.transition[:, :n].copy(), system.noise_cov.copy()
    else:
        evaluate_here(system, f, NOISE)
        transition, noise = f.jacobian[:, :n].copy(), f.loading @ f.loading.T
        shared = f.loading @ h.loading.T
    parts = (transition, h.jacobian[:, :n].copy(), noise, h.loading @ h.loading.T, shared)
    if not all(np.isfinite(part).all() for part in parts):
        return None
    return Linearisation(*parts, continuous=bool(system.continuous))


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
