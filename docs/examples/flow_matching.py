"""Pair noise with data by exact transport in each minibatch, which straightens a learned flow."""

import torch
from sklearn.datasets import make_moons

import otsharp


def pairs(noise, data):
    """Equal masses on both sides make the exact plan a permutation."""
    rows, columns, _ = otsharp.solve(None, None, otsharp.PointCloud(noise, data), reg=0).entries
    return rows[: len(data)], columns[: len(data)]


def train(pairs, steps=120):
    """The mean loss of the last steps: how far from straight the paths are."""
    torch.manual_seed(0)
    moons, losses = torch.tensor(make_moons(5000, noise=0.05, random_state=0)[0]).float(), []
    field = torch.nn.Sequential(torch.nn.Linear(3, 64), torch.nn.SiLU(), torch.nn.Linear(64, 2))
    optimiser = torch.optim.Adam(field.parameters(), lr=0.02)
    for _ in range(steps):
        noise, data, time = (
            torch.randn(256, 2),
            moons[torch.randint(5000, (256,))],
            torch.rand(256, 1),
        )
        i, j = pairs(noise, data)
        velocity = data[j] - noise[i]
        loss = (field(torch.cat([noise[i] + time * velocity, time], 1)) - velocity).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    return sum(losses[-20:]) / 20


if __name__ == "__main__":
    paired, unpaired = train(pairs), train(lambda *_: (slice(None), slice(None)))
    print(f"loss {paired:.3f} with transport, {unpaired:.3f} without")
    assert paired < unpaired / 4
