"""The convex programmes of Ioannidis et al. (2018), section 2. All matrices are on the S observed nodes."""

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp

from gpgraph.errors import NumericalError


def kernel_weights(kernels: np.ndarray, y: np.ndarray, mu: float, penalty: float | None) -> tuple[np.ndarray, float]:
    """Weights θ ≥ 0 and a noise variance such that the GP mean with K = Σ θ_m K_m is the multi-kernel estimate.

    With no `penalty`, RKHS superposition: |y - Σ f_m|²/S + μ Σ |f_m|, a group lasso. Since |f| is the minimum of
    (|f|²/θ + θ)/2, eliminating the f_m leaves (μ/2) (yᵀ(K + μS/2 I)⁻¹y + Σθ). Otherwise kernel combination:
    |y - Kα|²/S + μ αᵀKα + penalty · |θ|², which leaves μ yᵀ(K + μS I)⁻¹y + penalty · |θ|². Both are smooth and convex
    in θ alone, so a bounded quasi-Newton method finds the optimum, with exact zeros.
    """
    noise = mu * len(y) / (2 if penalty is None else 1)
    size = max(np.sqrt(y @ y), 1e-12)  # θ = size · x keeps x near 1

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        theta = size * x
        alpha = scipy.linalg.solve(np.tensordot(theta, kernels, 1) + noise * np.eye(len(y)), y, assume_a="pos")
        cost = theta.sum() if penalty is None else penalty / mu * theta @ theta
        slope = 1.0 if penalty is None else 2 * penalty / mu * theta
        return (y @ alpha + cost) / size, slope - kernels @ alpha @ alpha

    start = np.full(len(kernels), 1 / len(kernels))
    options = {"ftol": 1e-13, "gtol": 1e-8, "maxiter": 2000}
    found = scipy.optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=[(0, None)] * len(start), options=options
    )
    return size * found.x, noise


def insensitive_fit(
    kernel: np.ndarray, basis: np.ndarray, y: np.ndarray, mu: float, epsilon: float
) -> tuple[np.ndarray, np.ndarray]:
    """α and β that minimise Σ max(0, |y - Kα - Bβ| - ε)/S + μ αᵀKα, from the dual quadratic programme."""
    import clarabel

    count, width = basis.shape
    limit = 1 / (2 * mu * count)
    eye = sp.eye_array(count)
    # Variables (α, t) / limit: minimise αᵀKα/2 - yᵀα + ε Σt subject to Bᵀα = 0 and |α| ≤ t ≤ limit.
    quadratic = sp.csc_matrix(sp.block_diag([sp.triu(kernel * limit), 0 * eye]))
    rows = sp.csc_matrix(sp.block_array([[sp.csr_array(basis.T), None], [eye, -eye], [-eye, -eye], [None, eye]]))
    bounds = np.concatenate([np.zeros(width + 2 * count), np.ones(count)])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-10
    cones = [clarabel.ZeroConeT(width), clarabel.NonnegativeConeT(3 * count)]
    solution = clarabel.DefaultSolver(
        quadratic, np.append(-y, np.full(count, epsilon)), rows, bounds, cones, settings
    ).solve()
    if str(solution.status) not in ("Solved", "AlmostSolved"):
        raise NumericalError(f"The quadratic programme ended as {solution.status}: try a larger mu.")
    return limit * np.array(solution.x[:count]), np.array(solution.z[:width])
