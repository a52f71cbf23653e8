import numpy as np
import pytest
from matplotlib.colors import to_rgba_array
from skimage.color import rgb2lab, rgb2xyz

from napari_mmtest._core.palette import category_colors

# Another model of colour blindness than the palette's own (Viénot, Brettel and Mollon 1999), in linear RGB.
PROTANOPIA = [[0.11238, 0.88762, 0], [0.11238, 0.88762, 0], [0.00401, -0.00401, 1]]
DEUTERANOPIA = [[0.29275, 0.70725, 0], [0.29275, 0.70725, 0], [-0.02234, 0.02234, 1]]


def least_difference(colors, vision=None):
    rgb = to_rgba_array(colors)[:, :3]
    if vision:
        rgb = np.clip(rgb**2.2 @ np.transpose(vision), 0, 1) ** (1 / 2.2)
    lab = rgb2lab(rgb)
    return np.linalg.norm(lab[:, None] - lab, axis=2)[np.triu_indices(len(lab), 1)].min()


def test_a_longer_list_starts_with_the_shorter_one():
    longest = category_colors(1_000)
    assert len(longest) == 1_000
    assert len(set(longest[:256])) == 256
    assert all(category_colors(n) == longest[:n] for n in (0, 1, 20, 21, 40, 300))


@pytest.mark.parametrize(
    ("n", "vision", "least"), [(20, None, 18), (40, None, 12), (12, PROTANOPIA, 10), (12, DEUTERANOPIA, 10)]
)
def test_colours_are_told_apart_from_each_other(n, vision, least):
    assert least_difference(category_colors(n), vision) > least


def test_colours_show_on_black_and_on_white_and_are_not_grey():
    rgb = to_rgba_array(category_colors(256))[:, :3]
    luminance = rgb2xyz(rgb)[:, 1]
    assert ((luminance + 0.05) / 0.05).min() >= 3
    assert (1.05 / (luminance + 0.05)).min() >= 1.4
    assert np.hypot(*rgb2lab(rgb)[:, 1:].T).min() > 20
