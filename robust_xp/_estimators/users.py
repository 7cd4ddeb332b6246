"""The records of fits that users make with `robust_xp.extend`.

All users' estimators share them, and keep their own names in the fit's title. So nothing is
registered when one is defined, and a saved fit opens where the user's code is absent.
"""

from .._backend import namespace
from .._inference import equations
from .._inference.equations import Equation
from .._inference.kinds import Covariances
from .._inference.members import FlatFit
from .._record.estimator import Estimator


def _given_equation(fit: FlatFit, loss: None, n_params: int) -> Equation:
    """``sum(psi x) = 0`` from the user's values. At other residuals ``psi(u) / u`` stays fixed."""
    slope, score = fit.extras["psi_prime"] * fit.used, fit.extras["psi_over_u"] * fit.u
    return Equation(slope, score, namespace(score).ones_like(fit.scale), by_spare_rows=True)


_TITLE = "user's"
REGRESSION = Estimator(
    "users_regression",
    _TITLE,
    covariances="Give rx.extend.regression_fit its estimating equation, or use another estimator.",
    states_breakdown=False,
)
REGRESSION_WITH_LOSS = Estimator(
    "users_regression_with_loss",
    _TITLE,
    covariances=Covariances({"iid": equations.m_iid, "sandwich": equations.m_sandwich}),
    states_breakdown=False,
)
REGRESSION_WITH_PSI = Estimator(
    "users_regression_with_psi",
    _TITLE,
    covariances=Covariances({"sandwich": _given_equation}),
    states_breakdown=False,
)
SCATTER = Estimator("users_scatter", _TITLE, states_breakdown=False)
