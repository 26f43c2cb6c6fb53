"""People's ratings and IDX files."""

import gzip
import struct
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from lmrun.errors import InputError
from lmrun.problems.datasets import archives, idx
from lmrun.problems.mnist import Mnist
from lmrun.problems.nmf import Nmf

QUICK = settings(max_examples=150, derandomize=True, deadline=None)


def load(path, **options):
    return Nmf(rank=2, path=str(path), **options).load(seed=0)


def triples(data, part):
    return list(
        zip(
            data.user_ids[part.users].tolist(),
            data.item_ids[part.items].tolist(),
            part.scores,
            strict=True,
        )
    )


def everything(data):
    return sorted(triples(data, data.train) + triples(data, data.test))


@QUICK
@given(
    ratings=st.dictionaries(
        st.tuples(st.sampled_from(["Zoë", "bob", "a b", "007", "NA"]), st.integers(1, 10**12)),
        st.integers(1, 10).map(lambda halves: halves / 2),
        min_size=1,
    ),
    separator=st.sampled_from([",", ";", "\t", "::", "|"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    header=st.sampled_from([None, ("userId", "movieId", "rating"), ("USER", "Item ID", "Score")]),
    order=st.permutations(range(3)),
    title=st.booleans(),
)
def test_any_spelling_gives_the_same_ratings(
    tmp_path_factory, ratings, separator, encoding, newline, header, order, title
):
    rows = [
        (user, str(item), str(score).replace(".", "," if separator == ";" else "."))
        for (user, item), score in ratings.items()
    ]
    rows = [[row[at] for at in order] for row in (header, *rows)] if header else rows
    path = tmp_path_factory.mktemp("ratings") / "table.txt"
    lines = ["Ratings of 2024"] * title + [separator.join(row) for row in rows]
    path.write_bytes(newline.join(lines).encode(encoding))
    data = load(path)
    assert everything(data) == sorted((*pair, score) for pair, score in ratings.items())
    assert len(data.test.scores) == len(ratings) // 5


@QUICK
@given(st.one_of(st.binary(max_size=60), st.text('12.,;:"\t\n ua', max_size=60).map(str.encode)))
def test_garbage_is_read_or_refused_but_never_crashes(tmp_path_factory, content):
    path = tmp_path_factory.mktemp("garbage") / "table.csv"
    path.write_bytes(content)
    try:
        assert np.isfinite(load(path).train.scores).all()
    except InputError as error:
        assert "table.csv" in str(error)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('Title\n\nuser,item,rating,text\n1,2,3,"a\nb"\n,,,\n1,3,x,c\n', "line 7: the rating 'x'"),
        ("1,2,3\n1,3,\n", "line 2: the rating is missing"),
        ("1,2,\n1,3,4\n", "line 1: the rating is missing"),
        ("1,2,good\n1,3,4\n", "line 1: the rating 'good' is not a number"),
        ("1,2,3\n1,3,nan\n", "line 2: the rating 'nan'"),
        ("user,item,rating\n1,2,3,5\n", "line 2: 4 cells"),
        ("1,2,3,5\n1,3,4\n", "line 2: 3 cells"),
        ("1;2;1,234\n", "line 1: the comma"),
        ("1,2,881250949,3\n", "timestamp"),
        ("user,item,rating,score\n1,2,3,4\n", "line 1: 'rating' and 'score'"),
        ("who,item,rating\n1,2,3\n", "no user column.*problem.user_column"),
        ('1,2,3,"a\n1,3,4,b\n', "line 2"),
        ("1,2,3\n#N/A,2,3\n", "line 2: the user id '#N/A'"),
        ("1,1.23457E+11,3\n", "line 1: the item id"),
        ("user,item,rating\n", "no rows"),
        ("", "no rows"),
    ],
)
def test_what_is_wrong_is_named(tmp_path, text, message):
    (tmp_path / "r.csv").write_text(text)
    with pytest.raises(InputError, match=f"r.csv.*{message}"):
        load(tmp_path / "r.csv")


def test_a_guessed_code_page_is_announced_and_a_wrong_one_refused(tmp_path, capsys):
    (tmp_path / "r.csv").write_bytes("bob,1,2\nZoë,1,2\n".encode("cp1252"))
    assert list(load(tmp_path / "r.csv").user_ids) == ["bob", "Zoë"]
    assert "Windows-1252" in capsys.readouterr().err
    with pytest.raises(InputError, match="line 2: a byte"):
        load(tmp_path / "r.csv", encoding="utf-8")


def test_columns_and_encoding_by_option(tmp_path):
    path = tmp_path / "r.csv"
    path.write_bytes("оценка,кто,что\n4,Аня,7\n".encode("cp1251"))
    for user, item, rating in (("кто", "что", "ОЦЕНКА"), (2, 3, 1)):
        data = load(
            path, user_column=user, item_column=item, rating_column=rating, encoding="cp1251"
        )
        assert everything(data) == [("Аня", 7, 4)]


def test_folders_and_archives_keep_their_own_split(tmp_path):
    files = {
        "u.data": "".join(f"{k}\t1\t3\t0\n" for k in range(10, 0, -1)),
        "README": "",
        "u.item": "",
    }
    files |= {"u1.base": "1\t1\t3\t0\n", "u1.test": "2\t1\t4\t0\n"}
    (tmp_path / "ml").mkdir()
    with zipfile.ZipFile(tmp_path / "ml.zip", "w") as archive:
        for name, text in files.items():
            archive.writestr(f"ml-100k/{name}", text)
            (tmp_path / "ml" / name).write_text(text)
    for path in (tmp_path / "ml", tmp_path / "ml.zip"):
        first, second = load(path), load(path, fold=2)
        assert triples(first, first.test) == [(2, 1, 4)]
        assert triples(second, second.test) == [(7, 1, 3), (8, 1, 3)]

    tests = [Nmf(path=str(tmp_path / "ml/u.data"), fold=k).load(0).test.users for k in range(1, 6)]
    assert sorted(np.concatenate(tests)) == list(range(10))


def test_an_archive_that_inflates_too_far_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "MAX_INFLATED_BYTES", 1000)
    (tmp_path / "r.csv.gz").write_bytes(gzip.compress(b" " * 2000))
    with zipfile.ZipFile(tmp_path / "r.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("ratings.csv", " " * 2000)
    for name in ("r.csv.gz", "r.zip"):
        with pytest.raises(InputError, match="inflates"):
            load(tmp_path / name)


@QUICK
@given(arrays(np.uint8, array_shapes(max_dims=3)), st.integers(0, 200))
def test_idx_round_trips_and_any_truncation_is_refused(values, cut):
    content = idx.encode(values)
    np.testing.assert_array_equal(idx.parse("file", content), values)
    with pytest.raises(InputError, match="file"):
        idx.parse("file", content[: cut % len(content)])


def test_any_idx_set(tmp_path):
    images = struct.pack(">4I", 0x803, 4, 1, 2) + bytes([0, 255, 51, 0, 1, 2, 3, 4])
    (tmp_path / "Train-Images.idx3-ubyte").write_bytes(images)
    labels = tmp_path / "train-labels-idx1-ubyte.gz"
    labels.write_bytes(gzip.compress(struct.pack(">2I", 0x801, 4) + bytes([0, 2, 1, 0])))
    problem = Mnist(samples=4, hidden=3, path=str(tmp_path)).build(0)
    assert problem.args[0][problem.h.labels == 2].tolist() == [[0.2, 0]]
    assert problem.x0["params"]["Dense_1"]["kernel"].shape == (3, 3)
    with pytest.raises(InputError, match="there are 4 images"):
        Mnist(path=str(tmp_path)).build(0)

    for content, message in (
        (struct.pack(">2I", 0x801, 1) + b"\0", "there are 4 images"),
        (struct.pack(">4I", 0x803, 2**31, 2**10, 2**10), "GB of memory"),
        (gzip.compress(images)[:-9], "damaged gzip"),
        (b"<html>", "not an IDX file"),
    ):
        labels.write_bytes(content)
        with pytest.raises(InputError, match=message):
            Mnist(samples=4, path=str(tmp_path)).build(0)


@pytest.mark.parametrize(
    "text",
    [
        "  1   2  3.5\n 10   2  4 \n",
        'user, item, rating, note\n1, 2, 3.5, "good, but long"\n10, 2, 4\n',
        "user;item;rating;\n1;2;3,5\n;;;\n   \n10;2;4;;;\n",
        'user,item,rating,review\r1,2,3.5,"two\rlines"\r10,2,4,a 5" disk',
    ],
)
def test_rows_need_not_be_aligned_or_of_one_length(tmp_path, text):
    (tmp_path / "r.txt").write_bytes(text.encode())
    assert everything(load(tmp_path / "r.txt")) == [(1, 2, 3.5), (10, 2, 4)]


@pytest.mark.parametrize("name", ["r.csv", "u.data"])
def test_the_last_rating_of_a_pair_counts(tmp_path, name):
    rows = np.random.default_rng(0).integers(1, 9, (60, 3)).tolist()
    (tmp_path / name).write_text("".join(f"{u} {i} {s}\n" for u, i, s in rows))
    assert everything(load(tmp_path)) == sorted(
        (*pair, score) for pair, score in {(u, i): s for u, i, s in rows}.items()
    )
    repeated = (pd.DataFrame(rows).value_counts([0, 1]) > 1).sum()
    (warning,) = Nmf(rank=2, path=str(tmp_path)).build(0).warnings
    assert f"({repeated} here)" in warning


@pytest.mark.parametrize("unrated", [0, 99, np.nan])
@pytest.mark.parametrize("items", [4, 30])
@pytest.mark.parametrize("header", [None, "numbers", "names"])
@pytest.mark.parametrize("has_ids", [False, True])
def test_a_matrix_of_users_by_items_is_refused(tmp_path, unrated, items, header, has_ids):
    random = np.random.default_rng(0)
    scores = random.integers(1, 6, (40, items))
    matrix = pd.DataFrame(np.where(random.random(scores.shape) < 0.4, unrated, scores))
    matrix.columns = [f"film {k}" if header == "names" else 101 + k for k in range(items)]
    matrix.rename_axis("userId").to_csv(tmp_path / "r.csv", index=has_ids, header=bool(header))
    with pytest.raises(InputError, match=r"line \d.*matrix of users by items"):
        load(tmp_path / "r.csv")


def test_further_columns_like_the_ratings_do_not_make_a_matrix(tmp_path):
    rows = [(u, i, 1 + i % 5, u % 5, i % 3) for i in range(1, 30) for u in range(1, 30)]
    pd.DataFrame(rows).to_csv(tmp_path / "r.csv", index=False, header=False)
    assert everything(load(tmp_path / "r.csv")) == sorted(row[:3] for row in rows)


def test_the_split_of_a_large_table_is_that_of_numpys_permutation(tmp_path):
    count = 500_000
    users, items = np.divmod(np.arange(count), 1000)
    pd.DataFrame({"user": users, "item": items, "rating": 3.5}).to_csv(
        tmp_path / "r.csv", index=False
    )
    test = Nmf(path=str(tmp_path / "r.csv"), fold=2).load(seed=7).test
    drawn = np.random.default_rng([7, 2]).permutation(count)[count // 5 : 2 * count // 5]
    np.testing.assert_array_equal(1000 * test.users + test.items, np.sort(drawn))
