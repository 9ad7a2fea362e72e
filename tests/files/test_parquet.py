from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from jwc._cli.files import read_table
from jwc._files import open_dataset

pa = pytest.importorskip("pyarrow")
ds = pytest.importorskip("pyarrow.dataset")
pq = pytest.importorskip("pyarrow.parquet")

NOON = datetime(2024, 2, 1, 12)
UTC_NOON = NOON.replace(tzinfo=UTC)


@pytest.fixture
def folder(tmp_path):
    def folder(*parts, **options):
        for letter, values in zip("abc", parts, strict=False):
            columns = {"y": [1]} if values is None else {"y": [1] * len(values), "x": values}
            pq.write_table(pa.table(columns), tmp_path / f"{letter}.parquet", row_group_size=2, **options)
        return tmp_path

    return folder


def read(data, names):
    """Read whole, and check that batches give the same."""
    dataset = open_dataset(data)
    whole = dataset.whole(names)
    assert dataset.count_rows() == len(whole)
    for rows in (1, 3):
        frames = list(dataset.frames(names, rows))
        for frame in frames:
            assert len(frame) <= rows
            pd.testing.assert_frame_equal(frame, whole.iloc[frame.index.start : frame.index.stop], check_exact=True)
            for name in whole.select_dtypes("category"):
                assert frame[name].cat.categories.equals(whole[name].cat.categories)
        assert [row for frame in frames for row in frame.index] == list(range(len(whole)))
    return whole


def levels(values, order, ordered=False):
    return pa.array(pd.Categorical(values, order, ordered))


WIDENED = {
    "int, float": ([1], [0.5], pd.Series([1, 0.5])),
    "float32, float64": (pa.array([0.5], "float32"), [0.1], pd.Series([0.5, 0.1])),
    "int8, int64": (pa.array([1], "int8"), [2**60 + 1], pd.Series([1, 2**60 + 1])),
    "unsigned": (pa.array([2**60 + 1], "uint64"), [-1], pd.Series([2**60 + 1, -1])),
    "bool, int": ([True], [7], pd.Series([1, 7])),
    "decimals": ([Decimal("0.3")], [Decimal("12.345")], pd.Series([0.3, 12.345])),
    "decimal, float": ([Decimal("0.3")], [0.125], pd.Series([0.3, 0.125])),
    "long decimals": ([Decimal(2**60)], [Decimal(2**60 + 1)], pd.Series([Decimal(2**60), Decimal(2**60 + 1)])),
    "date, time": ([date(2024, 2, 1)], [NOON], pd.Series([datetime(2024, 2, 1), NOON], dtype="M8[us]")),
    "units": (pa.array([1], "timestamp[ms]"), pa.array([1], "timestamp[ns]"), pd.Series([10**6, 1], dtype="M8[ns]")),
    "zones": (
        pa.array([UTC_NOON], pa.timestamp("us", "Asia/Tokyo")),
        pa.array([UTC_NOON], pa.timestamp("us", "Europe/Paris")),
        pd.Series([UTC_NOON] * 2, dtype="datetime64[us, UTC]"),
    ),
    "strings": (["a"], pa.array(["b"], "large_string"), pd.Series(["a", "b"])),
    "null, int": ([None], [2], pd.Series([np.nan, 2])),
    "empty floats, text": (pa.array([None], "float64"), ["a"], pd.Series([None, "a"])),
    "absent": (None, [2], pd.Series([np.nan, 2])),
    "absent levels": (None, levels(["a"], ["z", "a"]), pd.Series(pd.Categorical([None, "a"], ["z", "a"]))),
    "late null": ([1, 2, 3], [4, None], pd.Series([1, 2, 3, 4, np.nan])),
    "null truth": ([True], [False, None], pd.Series([True, False, None])),
    "long with null": ([2**60 + 1], [1, None], pd.Series([2**60 + 1, 1, None], dtype="Int64")),
    "levels": (levels(["z"], ["z"]), levels(["a"], ["m", "a"]), pd.Series(pd.Categorical(["z", "a"], list("zma")))),
    "text, levels": (["c", "b"], levels(["z"], ["z"]), pd.Series(pd.Categorical(list("cbz"), list("zbc")))),
    "ordered": (
        levels(["hi"], ["lo", "hi"], True),
        levels(["mid"], ["lo", "mid", "hi"], True),
        pd.Series(pd.Categorical(["hi", "mid"], ["lo", "mid", "hi"], True)),
    ),
}


@pytest.mark.parametrize(("first", "second", "expected"), WIDENED.values(), ids=WIDENED)
@pytest.mark.parametrize("opened", [str, ds.dataset], ids=["path", "arrow"])
def test_parts_are_widened(folder, opened, first, second, expected):
    path = folder(first, second)
    pd.testing.assert_series_equal(read(opened(path), ["x"])["x"], expected, check_names=False, check_exact=True)
    assert read_table(path)["x"].isna().tolist() == expected.isna().tolist()


def test_read_table_widens_alike(folder):
    assert read_table(folder([date(2024, 2, 1)], [NOON]))["x"].tolist() == [datetime(2024, 2, 1), NOON]


def test_nulls_are_found_without_statistics(folder):
    assert read(folder([1, 2, 3, None], write_statistics=False), ["x"])["x"].dtype == float


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([1], ["a"]),
        ([NOON], [UTC_NOON]),
        ([2**53 + 1], [0.5]),
        (pa.array([2**63], "uint64"), [-1]),
        ([date(9999, 1, 1)], pa.array([1], "timestamp[ns]")),
        (levels(["a"], ["a", "b"], True), levels(["a"], ["b", "a"], True)),
    ],
)
def test_a_clash_names_both_files(folder, first, second):
    path = folder(first, second)
    for attempt in (lambda: open_dataset(path).whole(["x"]), lambda: read_table(path)):
        with pytest.raises(ValueError, match=r"(?=.*column 'x').*a\.parquet.*b\.parquet"):
            attempt()
    assert read(path, ["y"])["y"].tolist() == [1, 1]


def test_filter_and_partitions_are_kept(tmp_path):
    for group, values in [(1, [0, 1]), (2, [0.25, 0.75, 2.5]), (3, ["skipped"])]:
        (tmp_path / f"g={group}").mkdir()
        pq.write_table(pa.table({"x": values}), tmp_path / f"g={group}" / "part")
    kept = ds.dataset(tmp_path, partitioning="hive").filter(ds.field("g") < 3).filter(ds.field("x") > 0.5)
    expected = {"g": [1, 2, 2], "x": [1, 0.75, 2.5]}
    assert read(kept, ["g", "x"]).to_dict("list") == expected
    assert read(kept, []).shape == (3, 0)
    assert read(kept.filter(ds.field("x") > 9), ["g", "x"]).shape == (0, 2)


# pyarrow's scanner turns a decimal beside floats into a float that can be off in its last digit.
@pytest.mark.parametrize("case", [case for case in WIDENED if case != "decimal, float"])
def test_parts_are_widened_behind_a_filter(folder, case):
    first, second, expected = WIDENED[case]
    kept = ds.dataset(folder(first, second)).filter(ds.field("y") == 1)
    pd.testing.assert_series_equal(read(kept, ["x"])["x"], expected, check_names=False, check_exact=True)


def test_a_clash_behind_a_filter_names_both_files(folder):
    kept = ds.dataset(folder([1], ["2"])).filter(ds.field("y") == 1)
    with pytest.raises(ValueError, match=r"column 'x'.*a\.parquet.*b\.parquet"):
        open_dataset(kept).whole(["x"])
    assert read(kept, ["y"])["y"].tolist() == [1, 1]


@pytest.mark.parametrize(("folders", "expected"), [(["01", "1"], ["01", "1"]), (["01", "02"], [1, 2])])
def test_partitions_never_merge(tmp_path, folders, expected):
    for name in folders:
        (tmp_path / f"g={name}").mkdir()
        pq.write_table(pa.table({"y": [1]}), tmp_path / f"g={name}" / "part")
    assert read(tmp_path, ["g"])["g"].tolist() == expected
    assert read_table(tmp_path, factors=["g"])["g"].tolist() == folders


def test_the_users_choices_are_kept(folder):
    path = folder([1, 2, 3])
    chosen = ds.dataset(path, schema=pa.schema({"x": pa.string()}))
    assert (open_dataset(chosen).names, read(chosen, ["x"])["x"].tolist()) == (["x"], ["1", "2", "3"])
    found = ds.dataset(path)
    last = ds.FileSystemDataset(next(found.get_fragments()).split_by_row_group()[1:], found.schema, found.format)
    assert read(last, ["x"])["x"].tolist() == [3]
    assert read(found.filter(ds.field(1) > 2), ["x"])["x"].tolist() == [3]
    assert read(ds.dataset([found, found]), ["x"])["x"].tolist() == [1, 2, 3] * 2
    assert read(ds.dataset(found.to_table()).filter(ds.field("x") > 1), ["x"])["x"].tolist() == [2, 3]


@pytest.mark.parametrize("index", [pd.Index([7, 2, 4]), pd.RangeIndex(10, 16, 2)])
@pytest.mark.parametrize("name", [None, "id"])
def test_a_stored_index_is_read_only_by_name(tmp_path, index, name):
    path = tmp_path / "t"
    pd.DataFrame({"y": [1, 2, 3]}, index.rename(name)).to_parquet(path)
    dataset = open_dataset(path)
    assert (dataset.names, dataset.index_names) == (["y"], [name] if name else [])
    assert list(read_table(path, columns=lambda names: names)) == ["y"]
    if name:
        assert read(path, ["id"])["id"].tolist() == list(index)
        assert read_table(path, columns=lambda names: ["id"])["id"].tolist() == list(index)


def test_what_is_not_a_data_set(tmp_path):
    assert open_dataset({"y": [1]}) is open_dataset(pa.table({"y": [1]})) is None
    with pytest.raises(FileNotFoundError):
        open_dataset(tmp_path / "absent")
    with pytest.raises(ValueError, match="no Parquet table"):
        open_dataset(tmp_path)
    (tmp_path / "t.csv").write_text("y\n1\n")
    with pytest.raises(ValueError, match=r"t\.csv' cannot be read as Parquet"):
        open_dataset(tmp_path / "t.csv")
