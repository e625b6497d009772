"""Odd, even and prime sizes of the detector, the orbit and the grid, against the closed form of a disc."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from rigs import WATER_60, bench, ct, disc, mean_within
from scipy import fft

import twin

ONE_RAY = twin.Analytic(noise=False, samples=1)
BEAMS = st.sampled_from(["parallel", "fan", "arc"])
CENTER = (9, -6, 0)


def image_of(method, beam, columns, views, shape, **layout):
    scan = ct(beam, columns=columns, views=views, **layout).acquire(disc(60, center=CENTER), ONE_RAY)
    grid = twin.Grid(shape=shape, spacing=tuple(160 / count for count in shape))
    return method.reconstruct(scan, grid).maps["attenuation"]


@settings(max_examples=25)
@given(BEAMS, st.integers(33, 1500), st.integers(13, 90), st.tuples(st.integers(7, 41), st.integers(7, 41)))
@example("fan", 720, 60, (32, 32))
@example("parallel", 1440, 61, (31, 29))
def test_fbp(beam, columns, views, shape):
    assert mean_within(image_of(twin.FBP(), beam, columns, views, shape), 35, CENTER) == pytest.approx(WATER_60, 0.01)


def test_fbp_at_every_length_of_its_transform():
    widths = {fft.next_fast_len(2 * columns + 6, real=True): columns for columns in range(2200, 40, -1)}
    found = [
        mean_within(image_of(twin.FBP(), "parallel", each + 1, 15, (9, 9)), 35, CENTER) for each in widths.values()
    ]
    assert found == pytest.approx([WATER_60] * len(widths), 0.01)


@pytest.mark.filterwarnings("ignore:SPDE is made for two")
@pytest.mark.parametrize("name", ["cgls", "sirt", "mlem", "tv", "spde", "mbir"])
@settings(max_examples=8)
@given(BEAMS, st.integers(47, 131), st.integers(23, 61), st.tuples(st.integers(17, 41), st.integers(17, 41)))
def test_iterative_methods(name, beam, columns, views, shape):
    image = image_of(twin.reconstructor(name), beam, columns, views, shape)
    assert mean_within(image, 40, CENTER) == pytest.approx(WATER_60, 0.015)


@pytest.mark.parametrize("name", ["fbp", "cgls"])
@settings(max_examples=6)
@given(st.integers(15, 30), st.integers(37, 53), st.integers(19, 41), st.tuples(*[st.integers(9, 19)] * 3))
def test_cone_beams(name, rows, columns, views, shape):
    ball = twin.Phantom([twin.Sphere(material="water", radius=22, center=(5, -3, 0))])
    scan = ct(rows=rows, columns=columns, views=views).acquire(ball, twin.Analytic(noise=False, samples=4))
    shape = min(shape[0], 11), *shape[1:]
    image = twin.reconstructor(name).reconstruct(scan, twin.Grid(shape=shape, spacing=np.divide((50, 66, 66), shape)))
    image = image.maps["attenuation"]
    inner = np.sqrt((image.x - 5) ** 2 + (image.y + 3) ** 2 + image.z**2) < 14
    assert float(image.where(inner).mean()) == pytest.approx(WATER_60, 0.03)


@settings(max_examples=10)
@given(BEAMS, st.integers(0, 2**31), st.integers(1, 3), st.floats(-720, 720))
def test_fbp_takes_views_in_any_order_repeated_and_over_any_turns(beam, seed, repeats, start):
    random = np.random.default_rng(seed)
    angles = np.repeat(start + np.arange(53) * 360 / 53, repeats) + random.normal(0, 0.01, 53 * repeats)
    motion = twin.Rotation(angles_deg=random.permutation(angles + 360 * random.integers(-2, 3, len(angles))))
    image = image_of(twin.FBP(), beam, 97, 0, (23, 23), motion=motion)
    assert mean_within(image, 35, CENTER) == pytest.approx(WATER_60, 0.005)


@pytest.mark.parametrize("tilt_deg", [5, 30])
def test_fbp_weights_laminography_rightly_and_says_what_it_cannot_see(tilt_deg):
    drop = 200 * np.tan(np.radians(tilt_deg))
    scanner = bench(
        twin.ConeBeam(opening_deg=60),
        twin.Panel(center=(0, 200, drop), normal=(0, -1, 0), shape=(20 if tilt_deg < 10 else 60, 48), pitch=3.2),
        position=(0, -200, -drop),
        direction=None,
        scanner={"motion": twin.Rotation(views=40), "grid": twin.Grid(shape=(3, 9, 9), spacing=1.5)},
    )
    ball = twin.Phantom([twin.Sphere(material="water", radius=12)])
    for phantom, share in (disc(20), 1), (ball, np.cos(np.radians(tilt_deg))):
        with pytest.warns(twin.TwinWarning, match=f"about {tilt_deg}° to the source's plane"):
            image = twin.FBP().reconstruct(scanner.acquire(phantom, ONE_RAY)).maps["attenuation"]
        assert mean_within(image, 4) == pytest.approx(share * WATER_60, 0.015)
