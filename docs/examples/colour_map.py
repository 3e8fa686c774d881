"""Fit a map between two palettes on a sample of pixels, and apply it to a whole photograph."""

import numpy as np
from sklearn.datasets import load_sample_images

import otsharp


def fit_and_map(source, target, pixels):
    return otsharp.solve(None, None, otsharp.PointCloud(source, target), 0.01, tol=1e-4).map(pixels)


def recolour(fit_and_map):
    """How far the mean colour is from the target's, before and after."""
    first, second = (image.reshape(-1, 3) / 255 for image in load_sample_images().images)
    rng = np.random.default_rng(0)
    mapped = fit_and_map(rng.choice(first, 2000), rng.choice(second, 2000), first)
    return [np.linalg.norm(pixels.mean(0) - second.mean(0)) for pixels in (first, mapped)]


if __name__ == "__main__":
    before, after = recolour(fit_and_map)
    print(f"distance between the mean colours: {before:.3f} -> {after:.3f}")
    assert after < before / 10
