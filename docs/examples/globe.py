"""Move mass around a globe along great circles, with the distance given as a function."""

import matplotlib.pyplot as plt
import numpy as np

import otsharp


def on_sphere(places):
    longitude, latitude = places[..., 0], places[..., 1]
    parts = np.cos(longitude) * np.cos(latitude), np.sin(longitude) * np.cos(latitude)
    return np.stack([*parts, np.sin(latitude)], axis=-1)


def squared_arcs(x, y):
    return np.arccos(np.clip(on_sphere(x) @ on_sphere(y).mT, -1, 1)) ** 2


# Two groups on either side of the date line, which a flat map would put far apart.
rng = np.random.default_rng(0)
x, y = (rng.normal(centre, 0.15, (60, 2)) for centre in ([2.2, 0.7], [-2.1, 0.6]))
solution = otsharp.solve(None, None, otsharp.PointCloud(x, y, squared_arcs), reg=0)
print(f"the root mean square trip is {6371 * solution.sharp**0.5:.0f} km")

axes = plt.figure(figsize=(7, 3.6)).add_subplot(projection="mollweide", xticks=[], yticks=[])
steps = np.linspace(0, 1, 40)[:, None, None]
paths = (1 - steps) * on_sphere(x) + steps * on_sphere(y[solution.entries[1][: len(x)]])
longitudes = np.arctan2(paths[..., 1], paths[..., 0])
axes.scatter(longitudes, np.arcsin(paths[..., 2] / np.linalg.norm(paths, axis=-1)), 0.2, "gray")
for places in x, y:
    axes.scatter(*places.T, 8)
plt.savefig("globe.png", dpi=80, bbox_inches="tight")
assert (abs(longitudes) > 1).all()  # every path crosses the date line
