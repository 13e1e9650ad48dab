"""What RPE and the LEKF share: a model in innovations form, with its gain among the unknowns."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rpe.errors import ModelError
from rpe.estimators.base import Estimator
from rpe.estimators.options import check_count, check_flag, check_forgetting, check_model
from rpe.estimators.starter import Starter
from rpe.estimators.trajectory import History
from rpe.kernels.block import Block, Matrix
from rpe.kernels.compiler import Call
from rpe.kernels.exponential import Exponential
from rpe.kernels.factor import Factor
from rpe.kernels.feed import Report, Sample
from rpe.kernels.learner import Learner
from rpe.kernels.noise import Noise
from rpe.kernels.predictor import Predictor
from rpe.kernels.recursion import Recursion
from rpe.model.faults import model_fault
from rpe.model.matrices import covariance, finite_array, matrix
from rpe.model.model import Model
from rpe.model.table import Rows

STARTUP = 3000
MOST_FILLERS = 1_000_000


class InnovationsEstimator(Estimator):
    _joint = False  # keeps the covariance of the state with the parameters
    _follows = True  # moves the state when the parameters move

    def __init__(
        self,
        model: Model,
        *,
        forgetting: float = 1.0,
        startup: int | None = None,
        textbook: bool = False,
        gain: ArrayLike | None = None,
        gain_sd: ArrayLike | None = None,
        innovation_cov: ArrayLike | None = None,
        adapt: bool = True,
    ) -> None:
        self._plan = plan = check_model(model)._plan
        shape = len(plan.states), len(plan.schema.outputs)
        self._textbook = check_flag("textbook", textbook)
        usual = 0 if textbook else STARTUP
        self._startup = usual if startup is None else check_count("startup", startup)
        if textbook and self._startup:
            raise ModelError("the textbook recursion has no re-linearised start; omit startup")
        arguments = {
            "model": model,
            "forgetting": check_forgetting(forgetting),
            "startup": self._startup,
            "textbook": self._textbook,
            "gain": _gain_matrix("gain", gain, shape),
            "gain_sd": _gain_matrix("gain_sd", gain_sd, shape),
            "innovation_cov": None,
            "adapt": check_flag("adapt", adapt),
        }
        if gain_sd is not None and (finite_array("gain_sd", gain_sd) < 0).any():
            raise ModelError("gain_sd is a standard deviation, so it cannot be negative")
        if innovation_cov is not None:
            given = covariance("innovation_cov", innovation_cov, shape[1])
            if (given.diagonal() <= 0).any():
                raise ModelError("innovation_cov needs a variance above 0 for every output")
            arguments["innovation_cov"] = given
        super().__init__(plan.schema, plan.parameters, plan.states, arguments)

    @property
    def model(self) -> Model:
        """As it was given. `model.with_params(**estimator.params)` has the estimates."""
        return check_model(self._arguments["model"])

    @abstractmethod
    def _routines(self, recursion: Recursion) -> tuple[Call, Call, dict[str, Block]]:
        """The step, the routine that fills the report, and any further blocks with state."""

    def _build(self, sample: Sample, report: Report) -> tuple[Call, Call, dict[str, Block]]:
        plan, sizes = self._plan, self._plan.sizes
        n, parameters = sizes["states"], plan.parameters.values()
        gains = n * sizes["outputs"]
        sizes["size"] = sizes["variables"] + gains

        def unknowns(values: list[float], others: float) -> Any:
            return np.r_[np.full(n, others), values, np.full(gains, others)]

        system, noise = plan.build(), Noise(**sizes)
        factor = Factor(**sizes, upper=np.eye(sizes["size"]))
        learner = Learner(
            **sizes,
            nothing=0,
            factor=factor,
            noise=noise,
            first=n,
            forgetting=self._arguments["forgetting"],
            drift=unknowns([p.drift**2 for p in parameters], 0.0),
            lower=unknowns([p.lower for p in parameters], -np.inf),
            upper=unknowns([p.upper for p in parameters], np.inf),
        )
        guarded = not (plan.linear or self._textbook)
        predictor = Predictor(**sizes, system=system, noise=noise, guarded=guarded)
        self._recursion = recursion = Recursion(
            **sizes,
            sample=sample,
            report=report,
            predictor=predictor,
            learner=learner,
            exponential=Exponential(**sizes),
            adapts=self._arguments["adapt"],
            drifts=learner.drift.any(),
            joint=self._joint or learner.drift.any(),
        )
        self._starter = Starter(plan, recursion, self._arguments, self._follows)
        step, describe, more = self._routines(recursion)
        blocks = {
            "system": system,
            "noise": noise,
            "factor": factor,
            "learner": learner,
            "predictor": predictor,
            "recursion": recursion,
            "prior": self._starter.prior,
        }
        return step, describe, blocks | more

    def _prepare(self) -> int:
        m, entry = len(self._schema.outputs), self._feed.entry
        inputs = np.where(np.isnan(entry[m:-1]), self._sample.inputs, entry[m:-1])
        with np.errstate(all="ignore"):
            return self._starter.prepare(entry[:m], inputs, entry[-1])

    def _revise(self, rows: Matrix) -> bool:
        with self._transaction() as undo:
            if not self._starter.wants_refit(rows):
                return False
            if not self._starter.refit(rows):
                undo()
        return True

    def _fault(self, status: int) -> BaseException | None:
        return model_fault(status, self._plan, self._recursion.predictor.system, self.samples)

    def _look_ahead(self, rows: Rows) -> History:
        """Λ is the noise of one usual gap, so a longer one is crossed in several."""
        usual, plan = self._recursion.predictor.usual_gap, self._plan
        if not (plan.continuous and usual and not plan.lags and rows.labels is not None):
            return super()._look_ahead(rows)
        m, times = len(self._schema.outputs), np.r_[self._sample.time, rows.values[:, -1]]
        pieces = np.maximum(np.round(np.diff(times) / usual), 1)
        if not len(rows.values) < pieces.sum() < MOST_FILLERS or np.isinf(rows.values).any():
            return super()._look_ahead(rows)
        ends = np.r_[0, pieces.cumsum()].astype(int)
        steps = np.arange(1, ends[-1] + 1)
        filled = np.full((len(steps), rows.values.shape[1]), np.nan)
        filled[:, -1] = np.interp(steps, ends, times)
        for j, held in enumerate(self._sample.inputs if plan.interpolate else (), m):
            given = np.r_[held, rows.values[:, j]]
            latest = np.maximum.accumulate(np.where(np.isnan(given), 0, np.arange(len(given))))
            filled[:, j] = np.interp(steps, ends, given[latest])
        filled[ends[1:] - 1] = rows.values
        history = super()._look_ahead(Rows(filled, rows.labels))
        history.values = history.values[ends[1:] - 1]
        return history


def _gain_matrix(name: str, given: ArrayLike | None, shape: tuple[int, int]) -> Matrix | None:
    if given is None:
        return None
    array = finite_array(name, given)
    return (
        np.full(shape, array) if array.ndim == 0 or not array.size else matrix(name, array, *shape)
    )
