"""Learn features under which noisy, shuffled keypoints match, by the plan's logarithm."""

import torch

import otsharp


def log_plan(cost):
    return otsharp.solve(None, None, cost, reg=0.05, tol=1e-4).log_plan


def train(log_plan, steps=60):
    """The share of right matches at each step. The last 8 of 16 features are noise."""
    torch.manual_seed(0)
    layer, shares = torch.nn.Linear(16, 16), []
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.03)
    for _ in range(steps):
        first, order = torch.randn(8, 64, 16), torch.randperm(64)
        second = (first + torch.randn(8, 64, 16) * torch.tensor([0.1] * 8 + [2] * 8))[:, order]
        x, y = (torch.nn.functional.normalize(layer(z), dim=-1) for z in (second, first))
        logs = log_plan(1 - x @ y.mT)
        optimiser.zero_grad()
        (-logs[:, torch.arange(64), order].mean()).backward()
        optimiser.step()
        shares.append((logs.argmax(-1) == order).float().mean().item())
    return shares


if __name__ == "__main__":
    shares = train(log_plan)
    print(f"right matches: {shares[0]:.0%} -> {shares[-1]:.0%}")
    assert shares[0] < 0.6 and shares[-1] > 0.95
