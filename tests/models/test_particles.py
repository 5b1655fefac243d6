"""McKean-Vlasov particles: conservation, detailed balance and the continuum limit."""

import math

import pytest
import torch
from scipy import integrate, optimize

import torchmam


def desai_zwanzig(diffusivity=0.2, interval=(-2.5, 2.5)):
    return torchmam.McKeanVlasov(
        lambda x: x - x**3, lambda x, y: y - x, math.sqrt(2 * diffusivity), interval=interval
    )


def random_densities(count, points):
    return torch.rand(count, points, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def test_mass_is_conserved_and_empty_cells_never_lose():
    model, (density, theta) = desai_zwanzig(), random_densities(2, 32)
    torch.testing.assert_close(model.hamiltonian(density, theta + 3), model.hamiltonian(density, theta))
    density[::3] = 0
    assert (model.drift(density)[::3] >= 0).all()


def test_a_gradient_system_is_in_detailed_balance():
    model, density = desai_zwanzig(), random_densities(4, 32)
    (x,) = model.coordinates
    density = density / (density.sum(-1, keepdim=True) * (x[1] - x[0]))
    mean = (density * x).sum(-1, keepdim=True) * (x[1] - x[0])
    potential = density.log() + (x**4 / 4 - mean * x) / 0.2
    assert model.hamiltonian(density, potential).abs().max() < 1e-10


def test_hamiltonian_tends_to_the_continuum_at_second_order():
    def error(points):
        model = torchmam.McKeanVlasov(
            0.5,
            lambda x, y: torch.sin(y - x + 1),
            lambda x: 1 + 0.3 * x.cos(),
            interval=(0, 2 * math.pi),
            points=points,
            boundary="periodic",
        )
        (x,) = model.coordinates
        density, slope = (1 + 0.5 * x.sin()) / (2 * math.pi), x.cos()
        flux = 0.5 + 0.25 * (1 - x).cos()
        variance = (1 + 0.3 * x.cos()) ** 2
        exact = 2 * math.pi * (density * (flux * slope + 0.5 * variance * (slope**2 - x.sin()))).mean()
        return abs(model.hamiltonian(density, x.sin()) - exact)

    assert math.log2(error(32) / error(64)) == pytest.approx(2, abs=0.05)


def test_stable_states_have_the_self_consistent_mean():
    def moment(mean, power):
        return integrate.quad(lambda x: x**power * math.exp((mean * x - x**4 / 4) / 0.2), -4, 4)[0]

    expected = optimize.brentq(lambda mean: moment(mean, 1) / moment(mean, 0) - mean, 0.3, 1.5)
    model = desai_zwanzig()
    (x,) = model.coordinates
    means = {name: float(state @ x * (x[1] - x[0])) for name, state in model._known_states().items()}
    assert means == pytest.approx({"low": -expected, "high": expected}, rel=1e-7)
    assert list(desai_zwanzig(diffusivity=0.6)._known_states()) == ["only"]


def test_states_on_a_driven_ring_carry_a_steady_flux():
    model = torchmam.McKeanVlasov(
        lambda x: 0.2 - (2 * x).sin(),
        lambda x, y: 2 * (y - x).sin(),
        interval=(0, 2 * math.pi),
        boundary="periodic",
    )
    states = torch.stack(list(model._known_states().values()))
    assert len(states) == 2
    assert model.drift(states).abs().max() < 1e-10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": 0}, "never zero"),
        ({"drift": lambda x: x.log()}, "finite"),
        ({"kernel": lambda x, y: (x - y).sum(0)}, "kernel returned shape"),
        ({"kernel": "y - x"}, "number"),
        ({"interval": (1, -1)}, "upper end"),
        ({"interval": 3}, "pair"),
        ({"boundary": "open"}, "boundary"),
    ],
)
def test_bad_particles_are_refused(options, message):
    with pytest.raises(torchmam.InputError, match=message):
        torchmam.McKeanVlasov(**{"drift": 0, "kernel": 0, "interval": (-1, 1)} | options)
