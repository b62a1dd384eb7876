"""The convex programmes of Ioannidis et al. (2018), section 2. All matrices are on the S observed nodes."""

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp

from gpgraph.errors import NumericalError


def kernel_weights(kernels: np.ndarray, y: np.ndarray, noise: float, linear: float, quadratic: float) -> np.ndarray:
    """The θ ≥ 0 that minimises yᵀ(Σ θ_m K_m + noise · I)⁻¹y + linear · Σθ + quadratic · |θ|².

    Both multi-kernel objectives reduce to this. It is smooth and convex, so a bounded quasi-Newton method finds the
    optimum, with exact zeros.

    Args:
        kernels: the (kernels, S, S) matrices K_m.
        y: the (S,) readings.
        noise, linear, quadratic: the numbers in the objective.

    Returns:
        The (kernels,) weights.
    """
    size = max(np.sqrt(y @ y), 1e-12)  # the search is over θ / size, which is near 1

    def objective(relative: np.ndarray) -> tuple[float, np.ndarray]:
        theta = size * relative
        covariance = np.tensordot(theta, kernels, 1) + noise * np.eye(len(y))
        alpha = scipy.linalg.solve(covariance, y, assume_a="pos")
        value = y @ alpha + linear * theta.sum() + quadratic * theta @ theta
        gradient = linear + 2 * quadratic * theta - kernels @ alpha @ alpha
        return value / size, gradient

    start = np.full(len(kernels), 1 / len(kernels))
    options = {"ftol": 1e-13, "gtol": 1e-8, "maxiter": 2000}
    found = scipy.optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=[(0, None)] * len(start), options=options
    )
    return size * found.x


def insensitive_fit(
    kernel: np.ndarray, basis: np.ndarray, y: np.ndarray, mu: float, epsilon: float
) -> tuple[np.ndarray, np.ndarray]:
    """α and β that minimise Σ max(0, |y - Kα - Bβ| - ε)/S + μ αᵀKα, from the dual quadratic programme."""
    import clarabel

    count, width = basis.shape
    limit = 1 / (2 * mu * count)
    eye = sp.eye_array(count)
    # The programme is to minimise αᵀKα/2 - yᵀα + ε Σt, subject to Bᵀα = 0 and |α| ≤ t ≤ limit. Its variables are α and
    # t, divided by the limit. β is the multiplier of the first constraint.
    quadratic = sp.csc_matrix(sp.block_diag([sp.triu(kernel * limit), 0 * eye]))
    linear = np.append(-y, np.full(count, epsilon))
    constraints = sp.csc_matrix(sp.block_array([[sp.csr_array(basis.T), None], [eye, -eye], [-eye, -eye], [None, eye]]))
    bounds = np.concatenate([np.zeros(width + 2 * count), np.ones(count)])
    cones = [clarabel.ZeroConeT(width), clarabel.NonnegativeConeT(3 * count)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = 1e-10
    settings.tol_gap_rel = 1e-10
    solution = clarabel.DefaultSolver(quadratic, linear, constraints, bounds, cones, settings).solve()
    if str(solution.status) not in ("Solved", "AlmostSolved"):
        raise NumericalError(f"The quadratic programme ended as {solution.status}: try a larger mu.")
    return limit * np.array(solution.x[:count]), np.array(solution.z[:width])
