"""Whatever was done to a frame, each row of X keeps its own y and weights, on either scheduler."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_frk import FRKRegressor
from sklearn_frk._input.dask import DaskRows
from sklearn_frk._input.dask.partitions import partitions

from cases import make_case

pytestmark = [pytest.mark.xdist_group("dask"), pytest.mark.usefixtures("scheduler")]
X, Y, _ = make_case(n=800)
RANDOM = np.random.default_rng(0)
COLUMNS = ["a", "b", "c"]
TABLE = pd.DataFrame(X, columns=COLUMNS).assign(
    y=Y,
    w=RANDOM.choice([0.5, 2.0], 800),
    v=RANDOM.choice([1.0, 3.0], 800),
    k=RANDOM.integers(0, 40, 800),
    **{f"spare{index}": RANDOM.random(800) for index in range(8)},
)
LOOKUP = pd.DataFrame({"k": range(35), "extra": range(35)})
CHAINS = {
    "nothing": lambda frame: frame,
    "set_index": lambda frame: frame.set_index("k"),
    "divisions": lambda frame: frame.set_index("k", divisions=[0, 10, 20, 39]),
    "sort_values": lambda frame: frame.sort_values("k"),
    "shuffle": lambda frame: frame.shuffle("k"),
    "merge": lambda frame: frame.merge(dd.from_pandas(LOOKUP, 3), on="k", broadcast=False),
    "broadcast": lambda frame: frame.merge(dd.from_pandas(LOOKUP, 3), on="k", broadcast=True),
    "sort, filter": lambda frame: (rows := frame.sort_values("k"))[rows["spare0"] > 0.3],
    "shuffle, repartition": lambda frame: frame.shuffle("k").repartition(npartitions=3),
    "sample": lambda frame: frame.sample(frac=0.7, random_state=0),
    "shuffle, sample": lambda frame: frame.shuffle("k").sample(frac=0.7, random_state=0),
    "repartition": lambda frame: frame.repartition(npartitions=2),
    "shuffle into one": lambda frame: frame.shuffle("k", npartitions=1),
    "sort, new index": lambda frame: frame.sort_values("k", ignore_index=True),
    "small lookup": lambda frame: frame.merge(LOOKUP, on="k"),
}
UNSHUFFLED = ["nothing", "sample", "repartition", "small lookup"]
FORMS = {
    "frames": lambda frame: (frame[COLUMNS], frame["y"]),
    "arrays": lambda frame: (frame[COLUMNS].values, frame["y"].values),
    "frame and array": lambda frame: (frame[COLUMNS], frame["y"].values),
    "counted": lambda frame: [part.to_dask_array(lengths=True) for part in FORMS["frames"](frame)],
    "recut": lambda frame: (frame[COLUMNS], frame["y"].repartition(npartitions=2)),
    "y in memory": lambda frame: (frame[COLUMNS], frame["y"].compute()),
    "one array": lambda frame: ((table := frame[[*COLUMNS, "y"]].values)[:, :3], table[:, 3]),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parquet")
    for index in range(8):
        TABLE[100 * index : 100 * (index + 1)].to_parquet(folder / f"{index}.parquet")
    return folder


def new_model():
    return FRKRegressor(n_knots=40, b_bounds="fixed", tol=0.1, fine_scale="white")


def paired(X, y):
    parts = dask.compute(*partitions(X, y=y))
    assert [len(X) for X, _ in parts] == [len(y) for _, y in parts]
    return np.concatenate([np.column_stack(part) for part in parts])


def assert_own_y(rows):
    assert len(rows) > 500
    assert_array_equal(rows[:, 3], TABLE.set_index("a")["y"][rows[:, 0]])


def assert_paired_or_refused(frame, chain, form):
    """Only a shuffled frame may be refused, and the remedy that the error names must work."""
    frame = CHAINS[chain](frame)
    try:
        rows = paired(*FORMS[form](frame))
    except ValueError as error:
        if chain in UNSHUFFLED or "persist the frame" not in str(error):
            raise
        rows = paired(*FORMS[form](frame.persist()))
    assert_own_y(rows)


@pytest.mark.parametrize("form", ["arrays", "counted", "frame and array", "y in memory"])
@pytest.mark.parametrize("chain", CHAINS)
@pytest.mark.mostly_slow
def test_each_row_of_an_array_keeps_its_y_or_is_refused(chain, form):
    assert_paired_or_refused(dd.from_pandas(TABLE, 4), chain, form)


@pytest.mark.parametrize("form", ["frames", "recut", "one array"])
@pytest.mark.parametrize("chain", ["set_index", "merge", "sort, filter", "shuffle, sample"])
@pytest.mark.mostly_slow
def test_columns_that_share_a_shuffle_keep_their_y(chain, form):
    assert_own_y(paired(*FORMS[form](CHAINS[chain](dd.from_pandas(TABLE, 4)))))


@pytest.mark.parametrize("form", ["frames", "recut"])
@pytest.mark.parametrize("chain", CHAINS)
@pytest.mark.slow
def test_each_row_of_parquet_files_keeps_its_y(folder, chain, form):
    assert_own_y(paired(*FORMS[form](CHAINS[chain](dd.read_parquet(folder)))))


@pytest.mark.parametrize("form", ["arrays", "frame and array"])
@pytest.mark.parametrize("chain", ["nothing", "sample", "sort, filter", "merge", "broadcast"])
def test_arrays_from_parquet_files_are_paired_or_refused(folder, chain, form):
    assert_paired_or_refused(dd.read_parquet(folder), chain, form)


@pytest.mark.parametrize("method", [None, "tasks"])
@pytest.mark.parametrize("form", ["arrays", "counted", "frame and array", "y in memory"])
@pytest.mark.parametrize("chain", ["set_index", "sort_values", "shuffle", "merge", "broadcast"])
@pytest.mark.mostly_slow
def test_a_shuffle_that_x_and_y_do_not_share_is_refused(chain, form, method):
    with dask.config.set({"dataframe.shuffle.method": method}):
        X, y = FORMS[form](CHAINS[chain](dd.from_pandas(TABLE, 4)))
        with pytest.raises(ValueError, match="X and y may not match"):
            partitions(X, y=y)


def test_frames_that_are_shuffled_separately_are_refused():
    frame = dd.from_pandas(TABLE, 4)
    X = frame[[*COLUMNS, "k"]].shuffle("k")[COLUMNS]
    y = frame[["y", "k"]].shuffle("k")["y"]
    with pytest.raises(ValueError, match="X and y may not match"):
        new_model().fit(X, y)


def test_a_shuffled_x_is_not_scored_against_a_y_in_memory():
    model = new_model().fit(TABLE[COLUMNS], Y)
    with pytest.raises(ValueError, match="X and y may not match"):
        model.score(dd.from_pandas(TABLE, 4).shuffle("k")[COLUMNS], Y)


@pytest.mark.parametrize("chain", ["nothing", "shuffle"])
def test_statistics_of_columns_do_not_pass_for_a_shuffle(chain):
    X, y = FORMS["frames"](CHAINS[chain](dd.from_pandas(TABLE, 4)))
    assert_own_y(paired(X.fillna(X.mean()), y + (y.max() - y.max())))


def test_rasters_that_are_cut_differently_keep_their_y():
    rasters = [da.from_array(column.reshape(20, 40), (7, 9)) for column in X.T]
    lazy_X = da.stack([raster.ravel() for raster in rasters], axis=1)
    assert_own_y(paired(lazy_X, da.from_array(Y.reshape(20, 40), (3, 25)).ravel()))


def test_each_pass_reads_the_same_sample():
    X, y = FORMS["frames"](CHAINS["shuffle, sample"](dd.from_pandas(TABLE, 16)))
    source = DaskRows(X, y, None, None, np.asarray)
    passes = [source.over_partitions(lambda rows: rows.y, np.append) for _ in range(2)]
    assert_array_equal(*passes)


def test_a_random_step_runs_once_for_x_and_y():
    table = da.zeros((100, 2), chunks=(25, 2)).map_blocks(
        lambda block: block + np.random.default_rng().random((25, 1)), dtype=float
    )
    assert_array_equal(*paired(table[:, :1], table[:, 1]).T)


@pytest.mark.parametrize("chain", ["nothing", "set_index"])
@pytest.mark.slow
def test_fit_score_and_predict_with_weights(folder, chain):
    frame = CHAINS[chain](dd.read_parquet(folder))
    lazy, eager = (
        new_model().fit(rows[COLUMNS], rows["y"], rows["w"], rows["v"]) for rows in (frame, TABLE)
    )
    places = TABLE[COLUMNS] + 0.01
    assert_allclose(lazy.predict(places), eager.predict(places), atol=1e-7)

    scores = [eager.score(rows[COLUMNS], rows["y"], rows["w"]) for rows in (frame, TABLE)]
    assert scores[0] == pytest.approx(scores[1], rel=1e-12)

    def by_mean(rows):
        options = {"include_noise": True, "v_fine": rows["v"], "v_noise": rows["w"]}
        mean, std = dask.compute(*eager.predict(rows[COLUMNS] + 0.01, True, **options))
        return np.column_stack([mean, std])[mean.argsort()]

    assert_allclose(by_mean(frame), by_mean(TABLE))


def test_arrays_in_memory_beside_parquet(folder):
    frame = dd.read_parquet(folder)
    model = new_model().fit(TABLE[COLUMNS], Y)
    assert_array_equal(paired(frame[COLUMNS], Y), TABLE[[*COLUMNS, "y"]])
    assert_allclose(model.predict(frame[COLUMNS]).compute(), model.predict(TABLE[COLUMNS]))
    assert model.score(frame[COLUMNS], Y) == pytest.approx(model.score(TABLE[COLUMNS], Y))


def test_lazy_quantiles_keep_their_fields_and_their_noise():
    model = new_model().fit(X, np.column_stack([Y, -Y]))
    levels = [0.1, 0.5, 0.8]
    lazy, eager = (
        model.predict_quantiles(rows, levels, True, v_noise=TABLE["v"].to_numpy())
        for rows in (da.from_array(X, (300, 3)), X)
    )
    assert lazy.shape == (800, 2, 3)
    assert_allclose(lazy.compute(), eager)


def test_spare_columns_are_not_read():
    def read(start, columns=None):
        assert set(columns) == {*COLUMNS, "y"}
        return TABLE[start : start + 400][columns]

    frame = dd.from_map(read, [0, 400], meta=TABLE[:0])
    assert len(paired(*FORMS["frames"](frame.shuffle("a")))) == 800
