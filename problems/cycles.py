"""Models with cycles, forcing, angles, spheres, events and degenerate noise."""

import math

import torch

from problems.families import Known
from torchmam import Diffusion, Event, Field, McKeanVlasov, limit_cycle, minimize_action, stable_states


def hopf(z):
    """The quasipotential is (r^2 - 1)^2 / 2."""
    x, y = z.unbind(-1)
    return y + x * (1 - x * x - y * y), -x + y * (1 - x * x - y * y)


def two_cycles(z):
    x, y = z.unbind(-1)
    return x - x**3 / 3 + y - y**3 / 9, x + 0.9


def lorenz(z, rho=15.0):
    x, y, w = z.unbind(-1)
    return 10 * (y - x), x * (rho - w) - y, x * y - 8 / 3 * w


def lorenz_foci(rho=15.0):
    side = math.sqrt(8 / 3 * (rho - 1))
    return [side, side, rho - 1], [-side, -side, rho - 1]


def forced_well(amplitude=0.2, frequency=1.0, shift=0.0):
    def drift(x, t):
        return x - x**3 + amplitude * torch.sin(frequency * t + shift)

    return Diffusion(drift, period=2 * math.pi / frequency)


def kramers(g):
    return Diffusion(lambda z: (z[:, 1], z[:, 0] - z[:, 0] ** 3 - g * z[:, 1]), [0.0, math.sqrt(2 * g)])


def polar_macrospin():
    def drift(z):
        a = z[:, 0]
        return -0.1 * a.sin() * (a.cos() - 0.3), a.cos()

    return Diffusion(drift, lambda z: (math.sqrt(0.2), math.sqrt(0.2) / z[:, 0].sin()), angles=[1])


def macrospin(axis=(0.0, 0.0, 1.0), field=0.3):
    """The same as a unit vector, whose poles are along any axis."""
    axis = torch.tensor(axis, dtype=torch.float64)

    def drift(m):
        height = (m @ axis).unsqueeze(-1)
        return 0.1 * (height - field) * (axis - height * m) + height * torch.linalg.cross(
            axis.expand_as(m), m
        )

    def sigma(m):
        return math.sqrt(0.2) * (torch.eye(3, dtype=m.dtype) - m.unsqueeze(-1) * m.unsqueeze(-2))

    return Diffusion(drift, sigma)


def unit_vector():
    def drift(z):
        x, y = z.unbind(-1)
        return x * y * y, -x * x * y

    return Diffusion(drift, lambda z: math.sqrt(2) * torch.stack([-z[:, 1], z[:, 0]], -1).unsqueeze(-1))


def morris_lecar():
    def drift(z):
        v, n = z.unbind(-1)
        current = 39.5 - 2 * (v + 60) - 8 * n * (v + 84) - 2 * (1 + torch.tanh((v + 1.2) / 18)) * (v - 120)
        return current / 20, 0.23 * ((1 + torch.tanh((v - 12) / 17.4)) / 2 - n) * torch.cosh((v - 12) / 34.8)

    return Diffusion(drift, [1.0, 0.0])


def ocean():
    """The boxes of Wood and others, as used by Soons, Grafke and Dijkstra (2024)."""
    volumes = torch.tensor([3.261, 7.777, 8.897, 22.02], dtype=torch.float64)

    def drift(z):
        n, t, s, p = z.unbind(-1)
        d = (127.03725789 - z @ volumes) / 86.49
        q = 27.9 * (0.25476 + 27.65 * (n - s)) / 1.18414
        f = q * (1 + torch.erf(q / 0.01)) / 2
        g = f - q
        rates = [
            (f + 5.456) * (t - n) + g * (d - n) - 0.384,
            f * (0.39 * s + 0.61 * p - t) + (g + 5.456) * (n - t) + 5.447 * (s - t) + 0.723,
            (0.39 * f + 74.492) * (d - s) + (0.39 * g + 5.447) * (t - s) + 96.817 * (p - s) - 1.078,
            0.61 * (f * (d - p) + g * (t - p)) + 96.817 * (s - p) + 0.739,
        ]
        return torch.stack(rates, -1) * 0.31536 / volumes

    return Diffusion(drift, (0.31536 * volumes.new_tensor([0.07, 0.752, -0.257, -0.565]) / volumes)[:, None])


def slope(u):
    """On a circle of length 2 pi, spectrally."""
    points = u.shape[-1]
    k = torch.fft.rfftfreq(points, 1 / points, dtype=u.dtype)
    return torch.fft.irfft(1j * k * (k < points / 2) * torch.fft.rfft(u), points)


def burgers_drift(u, viscosity=0.5):
    k = torch.fft.rfftfreq(u.shape[-1], 1 / u.shape[-1], dtype=u.dtype)
    return -0.5 * slope(u * u) - viscosity * torch.fft.irfft(k * k * torch.fft.rfft(u), u.shape[-1])


def burgers(points, viscosity=0.5):
    x = torch.arange(points, dtype=torch.float64) * 2 * math.pi / points
    sigma = torch.stack([wave(k * x) / k for k in (1, 2, 3) for wave in (torch.cos, torch.sin)], -1)
    return Diffusion(lambda u: burgers_drift(u, viscosity), sigma)


def burgers_field(points, viscosity=0.5):
    def spectrum(k):
        return torch.where((k > 0.5) & (k < 3.5), math.pi / k.clamp_min(0.5) ** 2, 0.0)

    return Field(
        lambda u, space: burgers_drift(u, viscosity), points=points, length=2 * math.pi, spectrum=spectrum
    )


def steepness(u):
    return -slope(u)[..., 0]


def two_modes():
    """Of Schorlepp, Tong, Grafke and Stadler."""
    return Diffusion(lambda z: (-z[:, 0] - z[:, 0] * z[:, 1], -4 * z[:, 1] + z[:, 0] ** 2), [1.0, 0.5])


def kuramoto():
    return McKeanVlasov(
        0.0, lambda x, y: 3 * torch.sin(y - x), math.sqrt(2), interval=(0, 2 * math.pi), boundary="periodic"
    )


def from_cycle(model, guess, end, action):
    return Known(model, limit_cycle(model, guess), end, None, action)


def between_cycles(model, first, second, action):
    return from_cycle(model, first, limit_cycle(model, second), action)


def between_states(model, first, second, action):
    states = stable_states(model, [[1.0, 1.02, 0.98, 0.99], [0.96, 1.01, 0.99, 0.99]], saddles=False)
    return Known(model, states[first], states[second], None, action)


def desynchronising():
    model = kuramoto()
    return Known(model, stable_states(model, saddles=False)["only"], 1 / (2 * math.pi), None, 0.160064)


REFERENCES = {
    "hopf": lambda: from_cycle(Diffusion(hopf), [0.5, 0], [1.5, 0], (1.5**2 - 1) ** 2 / 2),
    "upper cycle": lambda: from_cycle(Diffusion(two_cycles), [0, 3], [-0.9, 0.6941662], 0.154231),
    "lorenz": lambda: Known(Diffusion(lorenz), *lorenz_foci(), None, 17.19615),
    "forced well": lambda: between_cycles(forced_well(), [-1], [1], 0.3092741),
    "kramers 0.02": lambda: Known(kramers(0.02), [-1, 0], [1, 0], None, 0.25),
    "polar macrospin": lambda: Known(polar_macrospin(), [0, 0], [math.pi, 0], None, 0.245),
    "macrospin": lambda: Known(macrospin(), [0, 0, 1], [0, 0, -1], None, 0.245),
    "unit vector": lambda: Known(unit_vector(), [1, 0], [-1, 0], None, 0.5),
    "kuramoto": desynchronising,
    "morris-lecar": lambda: from_cycle(morris_lecar(), [20, 0.3], [-31.776280, 0.006485007], 0.47557),
    "ocean high": lambda: between_states(ocean(), "high", "low", 0.0815),
    "ocean low": lambda: between_states(ocean(), "low", "high", 0.1012),
    "burgers": lambda: Known(burgers(128), [0] * 128, Event(steepness, 3), 1.0, 2.138317, 0.1210),
    "burgers field": lambda: Known(burgers_field(128), 0, Event(steepness, 3), 1.0, 2.138317, 0.1210),
}


def assert_solves(case, tolerance=1e-4, *, bound=False):
    """With default settings. A `bound` is the action of a known path, which may be undercut a little."""
    result = minimize_action(*case[:3], duration=case.duration)
    assert -(1e-3 if bound else tolerance) < result.action / case.action - 1 < (0 if bound else tolerance)
    assert result.error_estimate <= 1e-5 * result.action
    return result
