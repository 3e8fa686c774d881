"""Move a point cloud down the sharp gradient until it covers another. Writes cloud_flow.png."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_moons

import otsharp

y, _ = make_moons(600, noise=0.04, random_state=0)
x = np.random.default_rng(0).normal([-1, 1.5], 0.25, (600, 2))

figure, axes = plt.subplots(1, 4, figsize=(10, 2.6), sharex=True, sharey=True, layout="constrained")
panels, solution = dict(zip((0, 2, 5, 20), axes)), None
for step in range(21):
    solution = otsharp.solve(None, None, otsharp.PointCloud(x, y), reg=0.005, init=solution)
    if step in panels:
        panels[step].scatter(*y.T, s=5, color="lightgrey")
        panels[step].scatter(*x.T, s=5)
        panels[step].set_title(f"step {step}: {solution.sharp:.3f}")
    x = x - 0.15 * len(x) * solution.grad("x")  # each point has the mass 1 / len(x)

figure.savefig("cloud_flow.png", dpi=90)
print(f"sharp distance {solution.sharp:.4f}")
assert solution.sharp < 0.01, "the cloud has reached the other"
