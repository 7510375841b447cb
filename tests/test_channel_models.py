import math

import pytest
import torch

from dse import InputError, load_scenario
from dse.channels import draw_channels
from dse.channels.fields import RandomField, squared_distances
from dse.channels.placement import draw_azimuths
from dse.channels.scatterers import first_bounce, unit_vector
from dse.nn import PowerControl


@pytest.mark.parametrize("users", [1, 64, 100, 121])
def test_placement_ends_even_in_a_full_sector(users, generator):
    azimuths = draw_azimuths(20, users, 120, 1, generator)
    assert azimuths.shape == (20, users)
    assert azimuths.abs().max() <= 60
    assert (azimuths.sort().values.diff() >= 1 - 1e-9).all()


def test_too_many_users_for_the_sector(generator):
    with pytest.raises(InputError, match="122 users do not fit"):
        draw_channels("los_qpsk", 1, 122, generator=generator)


def test_scatterers_respect_the_path_length(generator):
    user = torch.tensor([40.0, 10.0, -23.5])
    departure, arrival = (
        unit_vector(6 * torch.rand(500, generator=generator), torch.rand(500, generator=generator) - 0.5)
        for _ in range(2)
    )
    excess = 60 * torch.rand(500, generator=generator)
    position = first_bounce(user, departure, arrival, excess)
    detour = position.norm(dim=-1) + (position - user).norm(dim=-1) - user.norm()
    as_drawn = torch.cosine_similarity(position, departure) > 1 - 1e-5
    assert 100 < as_drawn.sum() < 500
    assert (detour <= excess + 1e-2).all()
    assert torch.allclose(detour[~as_drawn], excess[~as_drawn], atol=1e-2)


def test_nearby_users_see_similar_values(generator):
    values = RandomField(squared_distances(torch.tensor([[[0.0, 0, 0], [5, 0, 0], [80, 0, 0]]])), 10, generator).normal(
        50_000
    )
    assert values.cov()[0].tolist() == pytest.approx([1, math.exp(-0.25), 0], abs=0.02)


@pytest.mark.parametrize(("name", "gain_db", "beams"), [("los_qpsk", -103.6, 5), ("nlos_qpsk", -146.2, 45)])
def test_gains_and_sparsity_are_quadrigas(name, gain_db, beams, generator):
    """The expected values are those of 80 drops of 64 UEs from QuaDRiGa 2.8.1."""
    channel = draw_channels(name, 200, 8, generator=generator)
    assert 10 * channel.abs().double().square().mean(1).log10().mean() == pytest.approx(gain_db, abs=1)
    shares = (
        torch.fft.fft(PowerControl(1)(channel), dim=1).abs().square().sort(1, descending=True).values.cumsum(1) / 256**2
    )
    assert (shares < 0.9).sum(1).median() + 1 == pytest.approx(beams, abs=1)


def test_rayleigh(generator):
    channel = draw_channels(load_scenario("los_qpsk", channel={"model": "Rayleigh"}), 50, 4, generator=generator)
    assert [float(channel.abs().pow(power).mean()) for power in (2, 4)] == pytest.approx([1, 2], rel=0.03)
