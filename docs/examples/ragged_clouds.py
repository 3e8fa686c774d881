"""Train a network on point clouds of unequal lengths: the inked pixels of handwritten digits."""

import torch
from sklearn.datasets import load_digits
from torch.nn.utils.rnn import pad_sequence

import otsharp


def digit_clouds():
    """For each digit, the places of its inked pixels and their shares of the ink."""
    images = torch.tensor(load_digits().images, dtype=torch.float32)
    return [(image.nonzero() / 8, image[image > 0] / image.sum()) for image in images]


def pad(clouds):
    """One batch. Padding has no mass, so it may lie anywhere."""
    points, weights = zip(*clouds)
    return pad_sequence(points, True, padding_value=1e4), pad_sequence(weights, True)


class Denoiser(torch.nn.Module):
    """Moves each point by an amount that depends on where it is."""

    def __init__(self):
        super().__init__()
        layers = torch.nn.Linear(2, 64), torch.nn.Tanh(), torch.nn.Linear(64, 2)
        self.move = torch.nn.Sequential(*layers)

    def forward(self, points):
        return points + self.move(points)


def loss(moved, moved_weights, points, weights):
    return otsharp.sharp(moved_weights, weights, otsharp.PointCloud(moved, points), reg=0.005)


if __name__ == "__main__":
    torch.manual_seed(0)
    clouds, network, losses = digit_clouds(), Denoiser(), []
    optimiser = torch.optim.Adam(network.parameters(), lr=0.01)
    batches = torch.utils.data.DataLoader(clouds, 32, shuffle=True, collate_fn=pad)
    for points, weights in batches:
        warped = points + 0.3 * (3 * points.flip(-1)).sin()  # what the network must undo
        with torch.autocast("cpu", torch.bfloat16):
            mean = loss(network(warped), weights, points, weights).mean()
        optimiser.zero_grad()
        mean.backward()
        optimiser.step()
        losses.append(mean.item())
    print(f"loss {losses[0]:.4f} -> {losses[-1]:.4f}")
    assert losses[-1] < losses[0] / 2  # it cannot fall under about reg
