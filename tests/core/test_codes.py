import numpy as np
import pytest

from hhf_jax import InputError, codes, losses
from hhf_jax.codes import assignment
from hhf_jax.codes.construction import csq_centers


def least_distance(words):
    return (words.shape[1] - (words @ words.T)[np.triu_indices(len(words), 1)].max()) / 2


@pytest.mark.parametrize(
    ("bits", "k", "distance"),
    [(7, 4, 3), (23, 12, 7), (24, 12, 8), (32, 6, 16), (255, 8, 128), (256, 1, 256), (256, 256, 1)],
)
def test_the_table_knows_the_hamming_golay_and_reed_muller_codes(bits, k, distance):
    assert codes.min_distance(bits, 2**k) == distance


def test_an_open_case_takes_the_midpoint_of_its_bounds():
    assert codes.min_distance(32, 2**14) == 8.5


def test_zeta_is_a_float_for_every_length():
    values = [losses.zeta(bits, n) for bits in range(1, 257) for n in (1, 2, np.int64(2), 2**bits)]
    assert all(type(value) is float and -1 <= value < 1 for value in values)


@pytest.mark.parametrize("function", [losses.zeta, codes.codebook])
def test_more_classes_than_codes_is_refused_with_the_least_bits(function):
    with pytest.raises(InputError, match="at least 16 bits"):
        function(12, 40_000)


@pytest.mark.parametrize(("bits", "classes"), [(1, 2), (7, 100), (12, 100), (16, 5), (48, 100)])
def test_codebooks_reach_the_best_distance(bits, classes):
    words = codes.codebook(bits, classes)
    assert words.shape == (classes, bits)
    assert set(np.unique(words)) == {-1, 1}
    assert least_distance(words) >= codes.min_distance(bits, classes)
    np.testing.assert_array_equal(words, codes.codebook(bits, classes))


def test_a_hundred_thousand_classes_get_distinct_words():
    words = codes.codebook(32, 100_000)
    assert len(np.unique(np.packbits(words > 0, axis=1).view("u4"))) == 100_000
    assert least_distance(words[:2000]) >= 6


def test_csq_centers_are_hadamard_rows_or_balanced():
    assert least_distance(csq_centers(16, 32)) == 8
    assert not csq_centers(12, 100).sum(1).any()


def test_similar_classes_get_near_words_at_no_cost_in_distance():
    group = np.arange(100) % 10
    words = codes.codebook(12, 100, class_means=np.eye(10)[group])
    distance, related = (
        (12 - words @ words.T) / 2,
        (group[:, None] == group) & ~np.eye(100, dtype=bool),
    )
    assert least_distance(words) == 4
    assert distance[related].mean() < 5 < 6 < distance[~related].mean()


def test_relaxing_draws_similar_classes_closer_but_keeps_half_the_distance():
    means = np.eye(10)[np.arange(100) % 10]
    words = codes.codebook(48, 100, class_means=means)
    relaxed = assignment.relax(words, means)
    assert 11 <= least_distance(relaxed) < least_distance(words)
    assert (relaxed[0] != relaxed[10::10]).mean() < (words[0] != words[10::10]).mean() - 0.1


@pytest.mark.parametrize("multi_label", [False, True])
def test_cnnh_s_targets_follow_the_labels_better_than_any_of_many_random_ones(multi_label):
    rng = np.random.default_rng(0)
    member = (
        rng.random((60, 4)) < 0.4 if multi_label else np.eye(4, dtype=bool)[rng.integers(0, 4, 60)]
    )
    member[~member.any(1), 0] = True
    targets = codes.cnnh_targets(member if multi_label else member.argmax(1), 12)
    similar = np.where(member @ member.T, 1, -1)
    sets = np.unique(member, axis=0, return_inverse=True)[1].ravel()

    def cost(words):
        return ((words @ words.T - 12 * similar) ** 2).sum()

    assert len(np.unique(np.column_stack([sets, targets]), axis=0)) == sets.max() + 1
    assert cost(targets) < min(cost(rng.choice([-1, 1], (16, 12))[sets]) for _ in range(300))
