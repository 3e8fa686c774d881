"""Train a model to predict sets, by matching its 100 guesses to each scene's few targets."""

import torch

import otsharp

GUESSES, MOST = 100, 30


def matched_cost(costs, counts):
    """For each scene, the least cost of giving each of its targets a guess of its own."""
    targets = (torch.arange(MOST) < counts[:, None]).float()  # the padding has no mass
    return otsharp.sharp(torch.ones(GUESSES), targets, costs, reg=0, mass=counts)


def train(matched_cost, steps=60):
    """The cost for each target, at each step. A scene's targets lie on a circle that it names."""
    torch.manual_seed(0)
    model, losses = torch.nn.Linear(3, 2 * GUESSES), []
    optimiser = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(steps):
        scenes, counts = torch.rand(64, 3), torch.randint(1, MOST + 1, (64,))
        angles = 2 * torch.pi * torch.rand(64, MOST, 1)
        around = torch.cat([angles.cos(), angles.sin()], dim=2)
        targets = 4 * scenes[:, None, :2] + scenes[:, None, 2:] * around
        costs = torch.cdist(model(scenes).view(64, GUESSES, 2), targets)
        loss = matched_cost(costs, counts).sum() / counts.sum()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    return losses


if __name__ == "__main__":
    losses = train(matched_cost)
    print(f"distance to the matched guess: {losses[0]:.2f} -> {losses[-1]:.2f}")
    assert losses[-1] < losses[0] / 4
