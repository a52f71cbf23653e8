import numpy as np
import pytest

from napari_mmtest._core import palette
from napari_mmtest.domains import DomainTree

LEAVES = np.repeat(np.arange(6), [60, 50, 40, 30, 20, 10])
MERGES = np.array([[0, 5], [1, 4], [6, 3], [7, 2], [8, 9]])


@pytest.fixture
def tree():
    candidates = np.c_[LEAVES, np.where(LEAVES == 5, 0, LEAVES)].astype(np.int16)
    return DomainTree(candidates, np.tile(np.float16([0.75, 0.25]), (len(LEAVES), 1)), MERGES, 3)


def test_each_level_splits_one_domain_and_the_others_keep_their_node_and_colour(tree):
    for n in range(1, 6):
        coarse, fine = (dict(zip(tree.nodes(k), tree.colors(k), strict=True)) for k in (n, n + 1))
        (parent,), children = coarse.keys() - fine.keys(), fine.keys() - coarse.keys()
        assert [tree.parent(child) for child in children] == [parent, parent]
        assert coarse.items() - fine.items() == {(parent, coarse[parent])}
        assert coarse[parent] in fine.values()
        assert len(set(fine.values())) == n + 1
        assert (np.diff(np.bincount(tree.labels(n))) <= 0).all()
        for label, node in enumerate(tree.nodes(n)):
            np.testing.assert_array_equal(tree.spots(node), tree.labels(n) == label)
    assert tree.parent(10) is None


def test_finer_domains_have_their_parents_hue(tree):
    def hue(color):
        return complex(*palette._appearance(palette._rgb(color))[0, 0, 1:])

    assert tree.colors(3) == palette.category_colors(3)
    for label, color in enumerate(tree.colors(6)):
        parent = tree.colors(3)[tree.labels(3)[tree.labels(6) == label][0]]
        assert abs(np.angle(hue(color) / hue(parent))) < 0.3


def test_doubt_between_two_domains_goes_when_they_merge(tree):
    np.testing.assert_array_equal(tree.confidence(6), np.where(LEAVES == 5, 0.75, 1))
    assert (tree.confidence(5) == 1).all()


@pytest.mark.parametrize(
    "damage",
    [{"chosen": [7]}, {"merges": MERGES[::-1]}, {"merges": MERGES[:3]}, {"probabilities": [1]}, {"merges": None}],
)
def test_arrays_give_the_tree_back_unless_they_are_damaged(tree, damage):
    np.testing.assert_array_equal(DomainTree.from_arrays(tree.to_arrays()).labels(4), tree.labels(4))
    with pytest.raises(ValueError, match="tree of domains"):
        DomainTree.from_arrays(tree.to_arrays() | damage)
