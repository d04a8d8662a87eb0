import warnings

import pytest

import rxn

SPACE = "space lattice 10 x 10 x 10, spacing 0.1; region left = x < 0.1; "


def notices(text, method="auto"):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rxn.compile(rxn.parse(SPACE + text), method).run(0, points=2, seed=1)
    return [str(warning.message) for warning in caught]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("species A = 500 [nM] per voxel", "in each voxel, which makes 0 in all and not 301.107"),
        ("species A = 1 [uM] per voxel in left; refine left by 2", "makes 100 in all and not 60.2214"),
        ("species A; at 1: A = 500 [nM] per voxel", "makes 0 in all and not 301.107"),
        ("rounded species A = 8 per voxel; at 1: A = A / 2 per voxel", "'A' is rounded to whole molecules in each"),
    ],
)
def test_rounding_in_each_voxel_is_told(text, expected):
    (notice,) = notices(text)
    assert expected in notice


@pytest.mark.thorough
def test_whole_and_real_amounts_need_no_notice():
    assert not notices("rounded species A = 8 per voxel; at 1: A = A + 2 per voxel")
    assert not notices("species A = 500 [nM] per voxel", "ode")
