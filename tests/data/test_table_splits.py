"""Splitting and scaling a table's rows."""

import math

import pytest
import torch
from sklearn.preprocessing import MinMaxScaler
from torch.testing import assert_close

from spiketorch.data import Scaler, read_table
from spiketorch.experiment import TableConfig


def table_of(folder, **sizes):
    """Sorted by class, as MAGIC is. The feature tells the rows apart."""
    labels = [name for name, size in sizes.items() for _ in range(size)]
    path = folder / "table.csv"
    path.write_text("".join(f"{n}.5,{label}\n" for n, label in enumerate(labels)))
    return read_table(path)


def members(split):
    return set(split.inputs[:, 0].tolist())


def test_splits_are_balanced_and_disjoint_and_the_test_rows_fixed(tmp_path):
    table = table_of(tmp_path, a=90, b=50, c=60)
    first, second = (table.split(validation=0.25, seed=seed) for seed in (0, 1))
    parts = first.train, first.validation, first.test
    assert [part.labels.bincount().tolist() for part in parts] == [[30] * 3, [10] * 3, [10] * 3]
    assert len(set().union(*map(members, parts))) == 150
    assert all(table.labels[part.inputs[:, 0].long()].equal(part.labels) for part in parts)
    assert first.train[:12].labels.bincount().tolist() == [4] * 3
    assert members(first.validation) != members(second.validation)
    assert members(first.test) == members(second.test) == members(table.split().test)


def test_without_balancing_every_row_is_used(tmp_path):
    data = table_of(tmp_path, a=90, b=10).split(balance=False)
    assert data.test.labels.bincount().tolist() == [18, 2]
    assert len(members(data.train) | members(data.test)) == 100


def test_balancing_leaves_out_most_of_a_table_only_when_asked(tmp_path, recwarn):
    def kept(data):
        return len(data.train) + len(data.test)

    assert kept(table_of(tmp_path, a=75, b=25).split()) == 50
    table, path = table_of(tmp_path, a=76, b=24), tmp_path / "table.csv"
    assert (kept(table.split(force_balance=True)), kept(table.split(balance=False))) == (48, 100)
    assert kept(TableConfig(data=path, force_balance=True).load_data()) == 48
    assert not recwarn
    with pytest.warns(UserWarning, match='"b" has 24 rows and only 48 of 100.*--force-balance'):
        assert kept(table.split()) == kept(TableConfig(data=path).load_data()) == 100
    assert "Of 100 rows, 80 train" in TableConfig(data=path).summary()
    with pytest.raises(ValueError, match="contradicts"):
        table.split(balance=False, force_balance=True)


def test_a_tiny_class_is_named_with_its_row(tmp_path):
    with pytest.raises(ValueError, match=r'column 2 .*"typo" has 2, first in row 21'):
        table_of(tmp_path, a=20, typo=2, b=20).split()


def test_range_agrees_with_scikit_learn():
    fitted, other = torch.randn(50, 3, dtype=torch.float64), 2 * torch.randn(40, 3).double()
    expected = MinMaxScaler(clip=True).fit(fitted.numpy()).transform(other.numpy())
    assert_close(Scaler.fit(fitted)(other), torch.from_numpy(expected).float())


def test_quantile_and_normal_follow_the_rank():
    rows, ranks = torch.arange(257.0)[:, None] ** 3, torch.linspace(0, 1, 257)[:, None]
    assert_close(Scaler.fit(rows, "quantile")(rows), ranks)
    assert_close(Scaler.fit(rows, "normal")(rows)[1:-1], torch.special.ndtri(ranks[1:-1]))


def test_white_lowers_a_correlation_as_its_formula_says():
    rows = torch.randn(20_000, 2) @ torch.tensor([[1.0, 0.8], [0.0, 0.6]])
    large, small = 1.8 / (1.8 + 0.3), 0.2 / (0.2 + 0.3)
    scaled = Scaler.fit(rows, "white")(rows)
    assert scaled.T.corrcoef()[0, 1] == pytest.approx((large - small) / (large + small), abs=0.02)
    assert_close(scaled.std(0), torch.ones(2), atol=0.02, rtol=0)


@pytest.mark.parametrize("scaling", ["range", "quantile", "normal", "white"])
def test_a_missing_value_becomes_the_training_median(scaling):
    fitted = torch.tensor([[1.0, 5.0], [2.0, 5.0], [90.0, 5.0], [math.nan, 5.0]])
    scaler = Scaler(**Scaler.fit(fitted, scaling).state())
    missing, median = scaler(torch.tensor([[math.nan, math.nan], [2.0, 7.0]]))
    assert_close(missing, median)
    assert missing[1] == 0
