import numpy as np
import pytest

from hhf_jax import InputError
from hhf_jax.config.settings import Config, Options
from hhf_jax.data import protocols
from hhf_jax.data.dataset import Dataset
from hhf_jax.data.items import Embeddings
from hhf_jax.data.sources import named
from hhf_jax.training.shuffling import BatchOrder


def split_of(labels, protocol="standard", seed=0, validate=False):
    labels = np.asarray(labels)
    names = [str(c) for c in range(labels.shape[1] if labels.ndim == 2 else labels.max() + 1)]
    dataset = Dataset(Embeddings(np.arange(len(labels))[:, None]), labels, names)
    config = Config(protocol=protocol, split_seed=seed, patience=1 if validate else None)
    return protocols.make_split(dataset, config, Options())


def test_the_split_is_seeded_and_stratified_and_keeps_lone_items_for_training(capsys):
    labels = np.repeat([0, 1, 2, 3], [200, 12, 2, 1])
    split = split_of(labels)
    assert np.bincount(labels[split.query]).tolist() == [20, 1, 1]
    assert sorted([*split.train, *split.query]) == list(range(215))
    assert "one training item each, and learn little: '2', '3'" in capsys.readouterr().err
    assert (
        split.query.tolist()
        == split_of(labels).query.tolist()
        != split_of(labels, seed=1).query.tolist()
    )


def test_items_without_labels_are_counted_and_do_not_train(capsys):
    split = split_of(np.eye(3, 2, dtype=bool)[np.arange(30) % 3])
    assert "10 items have no label" in capsys.readouterr().err
    assert set(split.train % 3) == {0, 1}


def test_no_choice_is_made_on_test_queries_or_test_classes():
    labels = np.arange(1600) % 16
    test = split_of(labels).query
    validation, stopping = split_of(labels, "validation"), split_of(labels, validate=True)
    for rows in (validation.train, validation.query, validation.database, stopping.validation):
        assert not np.isin(rows, test).any()
    assert not np.isin(validation.query, validation.train).any()
    assert not np.isin(stopping.validation, stopping.train).any()

    unseen, inner = split_of(labels, "unseen"), split_of(labels, "unseen-validation")
    assert (len(set(labels[unseen.train])), len(set(labels[unseen.database]))) == (12, 4)
    assert not set(labels[unseen.train]) & set(labels[unseen.query])
    assert not set(labels[inner.train]) & set(labels[inner.query])
    assert not set(labels[[*inner.train, *inner.query]]) & set(labels[unseen.query])


@pytest.mark.parametrize(
    ("labels", "protocol", "message"),
    [
        ([0] * 9, "standard", "two classes"),
        ([0, 1, 2], "standard", "too few"),
        ([0, 1] * 9, "unseen", "four"),
    ],
)
def test_data_that_cannot_train_says_why(labels, protocol, message):
    with pytest.raises(InputError, match=message):
        split_of(labels, protocol)


def test_coco_s_split_is_the_paper_s():
    split = named.coco_split(122_218, 0)
    assert [len(rows) for rows in (split.query, split.train, split.database)] == [
        5000,
        10_000,
        107_218,
    ]


@pytest.mark.parametrize(("count", "drop", "seen"), [(10, False, 10), (10, True, 8), (3, True, 3)])
def test_an_epoch_has_each_row_once_in_each_view(count, drop, seen):
    plan = BatchOrder(np.arange(count) + 100, 4, drop, views=2, seed=0).epoch(1)
    for view in (0, 1):
        real = plan.rows[:, view][plan.where[:, view]]
        assert len(real) == len(set(real)) == seen
    assert count < 4 or plan.rows[:, 0].tolist() != plan.rows[:, 1].tolist()
