"""Fit an affine map that carries one cloud onto another, by Newton-CG and by gradient descent."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import otsharp

rng = np.random.default_rng(0)
angles = rng.uniform(0, 2 * np.pi, 200)
outline = np.stack([3 * np.cos(angles), 0.5 * np.sin(angles) + 0.3 * np.cos(2 * angles)], axis=1)
source = np.column_stack([outline, np.ones(len(outline))])
target = source @ [[0.8, 0.3], [-0.4, 1.5], [1.0, -0.5]]
start, REG = np.eye(3, 2).ravel(), 0.1


class Fit:
    """The divergence as a function of the map. It counts a solve for each gradient or product."""

    def __init__(self):
        self.solves, self.trace = 0, []

    def __call__(self, affine):
        cloud = otsharp.PointCloud(source @ affine.reshape(3, 2), target)
        value, gradient = otsharp.value_and_grad(None, None, cloud, REG, "divergence", "x")
        self.solves += 1
        self.trace.append((self.solves, min([value, *(x for _, x in self.trace)])))
        return value, (source.T @ gradient).ravel()

    def hessian_times(self, affine, direction):
        cloud = otsharp.PointCloud(source @ affine.reshape(3, 2), target)
        moves = source @ direction.reshape(3, 2)
        self.solves += 1
        return (
            source.T @ otsharp.solve(None, None, cloud, REG).hvp(moves, "divergence", "x")
        ).ravel()


newton, descent = Fit(), Fit()
minimize(newton, start, method="trust-ncg", jac=True, hessp=newton.hessian_times, tol=1e-5)
affine, step = start, len(source) / (2 * np.linalg.norm(source, 2) ** 2)  # 1 over the curvature
while descent.solves < 3 * newton.solves:
    affine = affine - step * descent(affine)[1]

for name, fit in ("Newton-CG", newton), ("gradient descent", descent):
    print(f"{name}: {fit.trace[-1][1]:.1e} after {fit.solves} solves")
    plt.semilogy(*np.maximum(fit.trace, 1e-12).T, label=name)
plt.xlabel("solves")
plt.ylabel("divergence")
plt.legend()
plt.savefig("newton_fit.png", dpi=70, bbox_inches="tight")
assert newton.trace[-1][1] < 1e-8 < descent.trace[-1][1]
