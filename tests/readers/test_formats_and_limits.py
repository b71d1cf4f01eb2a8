import bz2
import gzip
import io
import pickle
import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.io
from loading import LOG_LIK, assert_read_as, frames, load

import streamstack as ss
from streamstack.readers import side_files
from streamstack.readers.tables import text


def zipped(name, content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


def matlab():
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, {"log_lik": LOG_LIK})
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("fit.rds", gzip.compress(b"X\n\0\0\0\3\0\4\2\1"), r"R \.rds file.*readRDS\("),
        ("fit.RDS", bz2.compress(b"X\n\0\0\0\3"), "readRDS"),
        ("fit", gzip.compress(b"RDX3\nX\n\0\0\0\3"), r"R \.RData file.*load\("),
        ("fit.mat", matlab(), r"MATLAB.*loadmat\("),
        ("fit.mat", b"MATLAB 7.3 MAT-file", r"MATLAB.*writematrix\("),
        ("fit.xlsx", zipped("xl/workbook.xml", ""), r"spreadsheet.*read_excel\("),
        ("fit.dat", pickle.dumps(LOG_LIK), r"pickle.*pickle\.load\("),
        ("fit.pkl", pickle.dumps(LOG_LIK, 0), "pickle"),
        ("fit.json", b'{"posterior": {"mu": [[1.0]]}}', r"JSON.*from_json\(.*to_netcdf"),
        ("fit.csv.bz2", bz2.compress(b"log_lik.1\n"), "bzip2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_is_named_with_the_line_that_converts_it(tmp_path, name, content, advice):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ss.InputError, match=advice):
        load(tmp_path / name)


@pytest.mark.parametrize("shape", [(4, 10**6, 10**6), (10**10, 10**10, 10**10), (10**12, 0, 5), (4, 10**4, 10**3)])
def test_a_header_that_claims_a_huge_array_allocates_nothing(tmp_path, shape):
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(buffer, {"descr": "<f8", "fortran_order": False, "shape": shape})
    content = buffer.getvalue() + bytes(800)
    for name, packed in {
        "a.npy": content,
        "a.npy.gz": gzip.compress(content),
        "a.npz": zipped("log_lik.npy", content),
    }.items():
        (tmp_path / name).write_bytes(packed)
        tracemalloc.start()
        try:
            with pytest.raises(ss.InputError, match=r"cut short|over 100,000 chains"):
                load(tmp_path / name)
            assert tracemalloc.get_traced_memory()[1] < 5e6
        finally:
            tracemalloc.stop()


def test_an_array_larger_than_memory_is_unpacked_to_a_file(tmp_path):
    log_lik = np.asfortranarray(np.tile(LOG_LIK, (1, 1, 600)))
    np.savez(tmp_path / "a.npz", log_lik=log_lik)
    assert_read_as(tmp_path / "a.npz", log_lik, memory="8MiB")


@pytest.mark.parametrize("start", [b"", b"log_lik.1\n-1\n-2\n"])
@pytest.mark.parametrize("line", [b"\n", b" ,,\r\n", b"\r", b"#\n"])
def test_endless_blank_lines_or_comments_are_refused(tmp_path, monkeypatch, start, line):
    monkeypatch.setattr(text, "LONGEST_BLANK", 1 << 20)
    monkeypatch.setattr(text, "MOST_COMMENTS", 1000)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(start) + gzip.compress(line * (1 << 20)) * 200)
    with pytest.raises(ss.InputError, match=r"MiB of blank lines|comment lines in a row"):
        load(tmp_path / "a.csv.gz")
    if line != b"#\n":
        with pytest.raises(ss.InputError, match="MiB of blank lines"):
            side_files.read_numbers(tmp_path / "a.csv.gz")


def test_a_spreadsheet_s_million_empty_rows_are_no_fault(tmp_path):
    (tmp_path / "a.csv").write_text(frames()[0].to_csv(index=False) + ",,,,,\n" * (1 << 20))
    assert_read_as(tmp_path / "a.csv", LOG_LIK[:1])


def test_a_huge_prior_and_a_huge_resample_get_an_answer():
    result = ss.stack(LOG_LIK, params={"mu": LOG_LIK[..., 0]}, prior=1e308, min_draws=10)
    np.testing.assert_allclose(result.weights, ss.stack(LOG_LIK, prior=1e12, min_draws=10).weights)
    with pytest.raises(ss.InputError, match="at most"):
        result.resample(10**12)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("site,x\na,1.5\nb,(2.5)\n", r"line 3: '\(2.5\)' cannot be read"),
        ("site,n\na,700\nb,1\N{NO-BREAK SPACE}400\n", "line 3"),
        ("My sites,\nsite,x\na,1.5\n", "header must be the first line"),
    ],
)
def test_damaged_features_do_not_become_categories(tmp_path, content, message):
    (tmp_path / "x.csv").write_text(content, encoding="utf-8")
    with pytest.raises(ss.InputError, match=message):
        side_files.read_features(str(tmp_path / "x.csv"), ())
