"""Register a sphere of 100,000 points onto a bent torus. Writes register_shapes.png."""

import matplotlib.pyplot as plt
import numpy as np

import otsharp

rng, count = np.random.default_rng(0), 100_000
sphere = rng.normal(size=(count, 3))
sphere *= 0.5 / np.linalg.norm(sphere, axis=1, keepdims=True)
along, around = rng.uniform(0, 2 * np.pi, (2, count))
radius, height = 0.35 + 0.12 * np.cos(around), 0.12 * np.sin(around) + 0.1 * np.cos(2 * along)
torus = np.column_stack([radius * np.cos(along), radius * np.sin(along), height])

cloud = otsharp.PointCloud(sphere, torus)
solution = otsharp.solve(None, None, cloud, reg=6e-5, tol=1e-3, progress=True)
matched = solution.apply(torus) * count  # where each point goes, on average

figure, axes = plt.subplots(1, 3, figsize=(9, 3), subplot_kw={"projection": "3d"})
for axis, share in zip(axes, (0, 0.5, 1)):
    points = (1 - share) * sphere + share * matched
    axis.scatter(*points[::4].T, c=sphere[::4] + 0.5, s=1, linewidths=0, depthshade=False)
    axis.set(xlim=(-0.4, 0.4), ylim=(-0.4, 0.4), zlim=(-0.35, 0.35))
    axis.set_axis_off()
figure.subplots_adjust(0, 0, 1, 1, 0, 0)
figure.savefig("register_shapes.png", dpi=90)
print(f"sharp distance {solution.sharp:.5f} after {solution.n_iter} passes")
# The points have landed on the torus: as far from its axis, in the mean, as its own.
assert abs(np.hypot(*matched[:, :2].T).mean() - radius.mean()) < 0.005
