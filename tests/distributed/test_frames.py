"""`k_core` and `load` of Dask frames, under the default scheduler and on worker processes."""

import os
import signal

import numpy as np
import pandas as pd
import pytest

import bicore_db
from benchmarks import shapes
from bicore_db import k_core
from bicore_db.distributed import grid
from bicore_db.errors import ArgumentError, ClusterError, InputError
from bicore_db.io import read
from bicore_db.util import progress

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

LOOPBACK = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
ROUND = "Removing vertices"


@pytest.fixture(autouse=True)
def keep_object_columns():
    with dask.config.set({"dataframe.convert-string": False}):
        yield


@pytest.fixture
def set_capacity(monkeypatch):
    """Return a function that sets how many edges fit one worker."""
    return lambda edges: monkeypatch.setattr(
        grid, "worker_memory", lambda: edges * grid._BYTES_PER_EDGE
    )


@pytest.fixture
def stages(monkeypatch):
    reported = []
    monkeypatch.setattr(progress, "listeners", [lambda stage, *_: reported.append(stage)])
    return reported


def edges(upper, lower):
    return pd.DataFrame({"user": upper, "item": lower})


def ratings(seed):
    """Return shuffled rows that repeat pairs."""
    rng = np.random.default_rng(seed)
    name = [int, "id {}".format, lambda x: x * 10**15 - 7][seed % 3]
    upper, lower, weight = shapes.make("github", 0.002, seed)
    frame = edges(list(map(name, upper.tolist())), list(map(name, lower.tolist())))
    frame = frame.assign(rating=weight).iloc[rng.integers(0, len(frame), 1000)]
    return frame.reset_index(drop=True).assign(tags=[[n] for n in range(1000)])


def check_against_pandas(frame, partitions, **options):
    expected = k_core(frame, **options)
    found = k_core(dd.from_pandas(frame, partitions, sort=False), **options)
    pd.testing.assert_frame_equal(found.compute(), expected)
    return expected


@pytest.mark.parametrize("count", ["pairs", "rows"])
@pytest.mark.parametrize("seed", range(9))
@pytest.mark.slow
def test_the_core_is_that_of_the_pandas_frame(seed, count, set_capacity):
    set_capacity([0, 150, 10**6][seed // 3])
    alpha, beta = [(3, 3), (2, 4), (4, 2), (3, 2)][seed % 4]
    kept = check_against_pandas(
        ratings(seed), [1, 3, 4, 7, 10][seed % 5], alpha=alpha, beta=beta, count=count
    )
    assert 0 < len(kept) < 1000


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_a_peel_of_some_edges_removes_only_what_is_outside_the_core(
    seed, set_capacity, monkeypatch
):
    monkeypatch.setattr(grid, "_ROUNDS_PER_PEEL", 1)
    set_capacity(60 * (seed + 1))
    assert len(
        check_against_pandas(ratings(seed), 5, alpha=3, beta=3, count=["pairs", "rows"][seed % 2])
    )


def test_no_block_holds_a_hub_or_a_repeated_pair_twice(set_capacity, monkeypatch):
    set_capacity(0)
    sizes, block = [], grid._build_block

    def measured(pieces, pairs):
        sizes.append(len((made := block(pieces, pairs))[0]))
        return made

    monkeypatch.setattr(grid, "_build_block", measured)
    frame = edges([0] * 4000 + [1, 1, 2], [*range(2000)] * 2 + [0, 1, 1])
    assert len(check_against_pandas(frame, 16, alpha=2, beta=2)) == 6
    assert sum(sizes) == 2003 and max(sizes) < 600


@pytest.mark.parametrize(("fit", "most"), [(10**6, 1), (3000, grid._ROUNDS_PER_PEEL)])
def test_a_chain_takes_few_rounds_even_on_a_core_that_fits_no_worker(
    fit, most, set_capacity, stages
):
    set_capacity(fit)
    links, square = np.arange(2000), np.arange(10_000)
    frame = pd.concat(
        [edges(links // 2, (links + 1) // 2), edges(~(square // 100), ~(square % 100))]
    )
    assert len(check_against_pandas(frame, 4, alpha=2, beta=2)) == 10_000
    assert stages.count(ROUND) == most


def test_a_chain_that_fits_no_worker_is_peeled_by_rounds_with_a_warning(set_capacity, caplog):
    set_capacity(10)
    links = np.arange(140)
    assert check_against_pandas(edges(links // 2, (links + 1) // 2), 1, alpha=2, beta=2).empty
    assert "after 64 rounds, vertices still go, and 14 edges are left" in caplog.text


@pytest.mark.parametrize("ids", [[7, 8, "7", "x"], [7, 8, 7, 2**63], [7, 8, 7.0, "y" * 300]])
def test_an_id_is_one_vertex_whatever_type_a_partition_gives_it(ids):
    frame = edges(pd.Series(ids, dtype=object), [1, 2, 3, 4])
    assert list(check_against_pandas(frame, 2, alpha=2, beta=1).index) == [0, 2]


def test_types_index_and_divisions_stay():
    frame = ratings(1).astype({"user": "category", "item": "string", "rating": "Float32"})
    frame = frame.sort_values("item").set_index("item")
    source = dd.from_pandas(frame, 3)
    with dask.config.set({"dataframe.convert-string": True}):
        kept = k_core(source, alpha=3, beta=3)
    assert kept.known_divisions and kept.divisions == source.divisions
    assert kept.dtypes.equals(frame.dtypes)
    pd.testing.assert_frame_equal(kept.compute(), k_core(frame, alpha=3, beta=3))


def test_rows_are_skipped_as_in_pandas_and_else_blamed(caplog):
    frame = ratings(0).astype({"user": float})
    frame.loc[[600, 900], "user"] = frame.loc[5, "rating"] = None
    with caplog.at_level("INFO", "bicore_db"):
        assert len(check_against_pandas(frame, 4, alpha=2, beta=2, missing="skip", min_weight=3))
    assert caplog.messages.count("rows skipped for a missing ID or weight: 3") == 2
    with pytest.raises(InputError, match="partition 2 of the DataFrame, row 101: the upper ID"):
        k_core(dd.from_pandas(frame[:800], chunksize=250), alpha=2, beta=2)


@pytest.mark.parametrize("first", [0, 998, 1000])
def test_partitions_may_be_empty(first):
    frame = ratings(1)
    frame["n"], options = frame.index, {"alpha": 1 + (first == 0), "beta": 1, "weight": False}
    source = dd.from_pandas(frame, 5)
    found = k_core(source[(source.n >= first) & (source.n // 200 != 2)], **options)
    expected = k_core(frame[(frame.n >= first) & (frame.n // 200 != 2)], **options)
    pd.testing.assert_frame_equal(found.compute(), expected)


def test_parquet_partitions_that_dask_merges_are_filtered(tmp_path):
    frame = ratings(0).drop(columns="tags").assign(a=0.5, b=1.5, c=2.5)
    dd.from_pandas(frame, 9).to_parquet(tmp_path)
    source = dd.read_parquet(tmp_path)[["user", "item"]].assign(one=1)
    assert source.optimize().npartitions < 9
    expected = k_core(frame, alpha=3, beta=3)
    assert k_core(source, alpha=3, beta=3).user.compute().tolist() == expected.user.tolist()


def test_a_partition_may_change_its_order_but_not_its_rows():
    frame, rng = ratings(1), np.random.default_rng(0)
    source = dd.from_pandas(frame, 4)
    shuffled = source.map_partitions(lambda part: part.sample(frac=1, random_state=rng))
    found = k_core(shuffled, alpha=3, beta=3).compute()
    pd.testing.assert_frame_equal(found.sort_index(), k_core(frame, alpha=3, beta=3))
    drawn = source.map_partitions(lambda part: part.sample(frac=0.9, random_state=rng))
    with pytest.raises(InputError, match="has other rows than when its core was found"):
        k_core(drawn, alpha=3, beta=3).compute()


def test_other_layouts_are_refused():
    source = dd.from_pandas(edges([1, 2], [[3, 4], [3]]), 2)
    with pytest.raises(ArgumentError, match="explode"):
        k_core(source, alpha=1, beta=1, layout="lists")
    with bicore_db.connect() as graph:
        with pytest.raises(ArgumentError, match="melt"):
            graph.load(source, layout="matrix")
        assert graph.load(source, layout="lists").edges == 3


def test_a_loaded_core_answers_as_the_whole_graph_at_its_pair_and_above():
    frame = ratings(1)
    with bicore_db.connect() as whole, bicore_db.connect() as part:
        whole.load(frame)
        assert part.load(k_core(dd.from_pandas(frame, 5), alpha=2, beta=3)).edges < len(frame)
        for alpha, beta in [(2, 3), (3, 3), (2, 4)]:
            asked = {"upper": whole.core(alpha, beta).edges.upper[0], "alpha": alpha, "beta": beta}
            for ask in (bicore_db.Graph.community, bicore_db.Graph.significant_community):
                found, expected = (
                    sorted(zip(*ask(g, **asked).edges, strict=True)) for g in (part, whole)
                )
                assert found == expected != []


def test_load_counts_rows_across_partitions_and_an_empty_core_wipes_no_graph():
    frame = ratings(0)
    with bicore_db.connect() as graph:
        assert graph.load(dd.from_pandas(frame, 7)) == graph.load(frame, replace=True)
        with pytest.raises(InputError, match="allow_empty"):
            graph.load(k_core(dd.from_pandas(frame, 2), alpha=99, beta=99), replace=True)
        frame.loc[700, "rating"] = None
        with pytest.raises(InputError, match="row 701: the weight"):
            graph.load(dd.from_pandas(frame, 7), replace=True)


@pytest.fixture
def client():
    with (
        # On a busy machine, the cluster would give up on a worker that restarts slowly.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "10 minutes"}),
        distributed.LocalCluster(n_workers=2, memory_limit="2GB", **LOOPBACK) as cluster,
        cluster.get_client() as client,
    ):
        yield client


@pytest.mark.slow
def test_workers_that_die_change_no_result(client, set_capacity, monkeypatch):
    assert grid.worker_memory() <= 2e9
    set_capacity(0)
    frame, reported = ratings(1), []

    def kill_the_fullest():
        held = {worker: len(keys) for worker, keys in client.has_what().items()}
        (pid,) = client.run(os.getpid, workers=[max(held, key=held.get)]).values()
        os.kill(pid, signal.SIGKILL)

    def listen(stage, *_):
        reported.append(stage)
        if reported.count(ROUND) == 2 and stage == ROUND:
            kill_the_fullest()

    monkeypatch.setattr(progress, "listeners", [listen])
    expected, kept = (
        k_core(frame, alpha=3, beta=3),
        k_core(dd.from_pandas(frame, 4), alpha=3, beta=3),
    )
    assert reported.count(ROUND) > 2
    kill_the_fullest()
    pd.testing.assert_frame_equal(kept.compute(), expected)
    with bicore_db.connect() as graph:
        assert graph.load(kept) == graph.load(expected, replace=True)


@pytest.mark.slow
def test_a_partition_that_kills_its_worker_is_a_cluster_error():
    source = dd.from_pandas(edges([1], [2]), 1)
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.Client(n_workers=1, **LOOPBACK),
        pytest.raises(ClusterError, match="make partitions smaller"),
    ):
        k_core(source.map_partitions(lambda _: os._exit(1), meta=source), alpha=1, beta=1)


@pytest.mark.slow
def test_a_worker_that_lacks_the_package_is_named():
    def uninstall():
        import sys

        sys.modules["bicore_db.distributed.frames"] = None

    with distributed.Client(n_workers=1, **LOOPBACK) as client:
        (worker,) = client.run(uninstall)
        with pytest.raises(ClusterError, match=f"{worker} cannot import .* install this version"):
            k_core(dd.from_pandas(edges([1], [2]), 1), alpha=1, beta=1)


def partitioned(meta, *parts):
    return dd.from_delayed(list(map(dask.delayed, parts)), meta=meta, verify_meta=False)


@pytest.mark.parametrize("names", [["user", "item"], ["who", "what"], [0, 1]])
@pytest.mark.parametrize("swapped", [0, 1])
def test_columns_go_by_name_across_partitions(names, swapped):
    frame = pd.DataFrame({names[0]: np.arange(600) // 3, names[1]: np.arange(600) % 3 - 9})
    parts = [frame[:300], frame[300:]]
    parts[swapped] = parts[swapped][names[::-1]].assign(**({"note": "x"} if swapped else {}))
    source = partitioned(frame[:0], *parts)
    for found, expected in zip(read(source)[:2], read(frame)[:2], strict=True):
        assert found.ids[found.codes].tolist() == expected.ids[expected.codes].tolist()
    assert len(k_core(source, alpha=3, beta=200)) == 600


def test_a_partition_that_lacks_a_side_is_named():
    frame = edges(range(300), 7)
    source = partitioned(frame[:0], frame, frame.rename(columns={"item": "other"}))
    with pytest.raises(InputError, match=r"partition 1 .* no column 'item'"):
        k_core(source, alpha=1, beta=1)
    with pytest.raises(InputError, match="row 301: the lower ID is missing"):
        read(source)


@pytest.mark.parametrize(
    ("seed", "partitions", "count", "min_weight"),
    [(0, 1, "pairs", None), (1, 5, "rows", None), (2, 4, "pairs", 0.2), (1, 3, "rows", 99)],
)
def test_quantities_are_summed_across_partitions(seed, partitions, count, min_weight, caplog):
    frame = ratings(seed).drop(columns="rating")
    frame["amount"] = np.random.default_rng(seed).choice([0.1, 0.2, 0.3, -0.3, -0.1, 0], 1000)
    options = {"alpha": 2, "beta": 2, "count": count}
    with caplog.at_level("INFO", "bicore_db"):
        kept = check_against_pandas(frame, partitions, min_weight=min_weight, **options)
    half = len(caplog.messages) // 2
    assert caplog.messages[:half] == caplog.messages[half:]
    assert len(kept) < len(k_core(frame, weight=False, **options))


def test_weights_that_are_text_need_their_decimal_mark():
    frame = edges([1, 1], [7, 8]).assign(amount=["1.500", "2,5"])
    with pytest.raises(InputError, match="decimal="):
        k_core(dd.from_pandas(frame, 2), alpha=1, beta=1)
    assert len(check_against_pandas(frame, 2, alpha=1, beta=1, decimal=",", min_weight=3)) == 1
