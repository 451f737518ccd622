import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from fareadj_jax.forecasting.history import plan_shapes
from fareadj_jax.io.tables.history import read_history

HEADER = "path,departure,days_prior,class,fare,open,bookings\n"


@pytest.fixture
def saved(tmp_path):
    def save(*rows):
        (tmp_path / "history.csv").write_text(HEADER + "\n".join(rows))
        return tmp_path / "history.csv"

    return save


def test_every_impossible_row_is_named_at_once(saved):
    file = saved(
        "A,1,7,Y,100,yes,2",
        "A,2,7,Y,100,no,3",
        "A,3,7,Y,100,maybe,0",
        "A,4,7,Y,100,1.5,0",
        "A,5,7,Y,100,yes,-1",
        "A,6,7,Y,100,yes,0.5",
        "A,7,7,Y,,yes,1",
        "A,1,7,Y,100,yes,1",
    )
    with pytest.raises(fa.InputError) as caught:
        read_history(file)
    places = {problem.row: problem.column for problem in caught.value.problems}
    assert places == {
        3: "bookings",
        4: "open",
        5: "open",
        6: "bookings",
        7: "bookings",
        8: "fare",
        9: "class",
    }
    assert "class Y of A is closed but has 3 bookings" in str(caught.value)


def test_a_repeated_row_alone_is_refused(saved):
    with pytest.raises(fa.InputError, match=r"row 3.*departure 1 at days_prior 7 is a duplicate of row 2"):
        read_history(saved("A,1,7,Y,100,yes,2", "A,1,7,Y,100,yes,2"))


@pytest.mark.parametrize("name", ["calibrate", "forecast"])
def test_a_refused_history_writes_nothing(command, saved, tmp_path, name):
    run = command(name, saved("A,1,7,Y,100,no,2"), "--out", tmp_path / "out")
    assert run.returncode == 2
    assert "history.csv, row 2, column bookings" in run.stderr
    assert not (tmp_path / "out").exists()


def test_an_empty_history_is_refused(saved):
    with pytest.raises(fa.InputError, match="no rows"):
        read_history(saved())


@pytest.mark.parametrize("spelling", [["Yes", "NO"], ["true", "0"], ["1", "0.0"], [True, False], [1, 0]])
def test_the_spellings_of_open(spelling):
    columns = {"path": "0012", "departure": 1, "days_prior": 7, "class": ["Y", "Q"], "fare": [200, 100]}
    named = read_history(pl.DataFrame(columns | {"open": spelling, "bookings": 0}))
    assert named.history.exposure.tolist() == [1, 0]
    assert named.paths.to_list() == ["0012"]


def test_what_is_assumed_is_said(saved):
    named = read_history(saved("A,1,7,Y,100,yes,2", "A,2,7,Y,120,yes,2", "A,1,7,Q,50,no,0").parent)
    assert named.products().rows() == [("A", "Y", 7, 110), ("A", "Q", 7, 50)]
    for notice, words in zip(named.notices, ("missing", "Fares differ"), strict=True):
        assert words in notice


def test_a_fare_of_0_in_a_closed_class_is_no_fare(saved):
    named = read_history(saved("A,1,7,Y,100,yes,2", "A,2,7,Y,0,no,0", "A,1,7,X,0,yes,1", "A,2,7,X,0,no,0"))
    assert named.products().rows() == [("A", "Y", 7, 100), ("A", "X", 7, 0)]
    assert "taken to be free" in named.notices[0]
    named = read_history(saved("A,1,7,Y,100,yes,2", "A,1,7,Q,0,no,0"))
    assert named.products().rows() == [("A", "Y", 7, 100)] and "left out" in named.notices[0]


def test_a_path_with_frames_of_its_own_is_named(saved):
    (notice,) = read_history(saved("A,1,7,Y,100,yes,2", "A,1,3,Y,100,yes,2", "B,1,3,Y,100,yes,1")).notices
    assert "2 frames have no rows on B," in notice


def test_limits_are_named(saved):
    with pytest.raises(fa.InputError, match="limit of 64"):
        read_history(saved(*(f"A,1,7,C{k},100,yes,0" for k in range(65))))
    with pytest.raises(fa.InputError, match="lacks nearly all"):
        read_history(saved(*(f"A,{k},{k % 1000},C{k % 50},100,yes,0" for k in range(2000))))


def test_ragged_paths_share_a_few_shapes_and_a_large_one_pads_no_others(random):
    needed = np.vstack([random.integers([3, 4, 10, 0], [9, 9, 60, 2], (3000, 4)), [60, 26, 700, 1]])
    shapes, home = plan_shapes(needed)
    assert (np.array(shapes)[home] >= needed).all()
    assert len(shapes) <= 6
    assert (home == home[-1]).sum() == 1


def test_the_example_history_is_seeded_and_follows_the_example(command, tmp_path):
    for folder in "ab":
        assert command("example", tmp_path / folder, "--legs", 4, "--history").returncode == 0
    history = pl.read_csv(tmp_path / "a" / "history.csv")
    assert_frame_equal(history, pl.read_csv(tmp_path / "b" / "history.csv"))
    products = pl.read_csv(tmp_path / "a" / "products.csv").select("path", "class", "days_prior", "fare")
    assert_frame_equal(read_history(history).products(), products, check_row_order=False, check_dtypes=False)
    assert command("optimize", tmp_path / "a", "--method", "lp").returncode == 0
    assert "too large" in command("example", tmp_path / "c", "--legs", 501, "--history").stderr
