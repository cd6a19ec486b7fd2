"""Saved files in buffers, and after a JSON tool has rewritten them."""

import gzip
import io
import json
import tempfile
from decimal import Decimal
from pathlib import Path

import pandas as pd
import pytest

import hiercred as hc
from hiercred.io.checksums import checksum
from hiercred.io.values import Fields, read_keywords, write_keywords

SAVED = Path(__file__).parent.parent / "saved"
DATA = hc.datasets.hachemeister()


def as_javascript_writes(text):
    """A whole number loses its point, and a large one is its shortest digits and then zeros."""

    def number(digits):
        return int(Decimal(digits)) if float(digits).is_integer() else float(digits)

    return json.dumps(json.loads(text, parse_float=number), indent=1)


def models():
    fit = hc.glmc("ratio ~ s(time, k=5) + (1 | state)", DATA, weights="weight", power=2.0)
    return [fit, hc.Tariff.from_fits(fit, DATA)]


@pytest.mark.parametrize(
    "opener",
    [
        io.BytesIO,
        io.StringIO,
        lambda: tempfile.NamedTemporaryFile("w+"),  # noqa: SIM115
        tempfile.SpooledTemporaryFile,
    ],
)
def test_buffers_of_text_and_of_bytes_hold_what_a_file_holds(opener):
    for model in models():
        model.save("model.json")
        with opener() as buffer:
            model.save(buffer)
            with pytest.raises(hc.HiercredError, match=r"seek\(0\)"):
                hc.load(buffer)
            buffer.seek(0)
            assert hc.load(buffer).predict(DATA).equals(hc.load("model.json").predict(DATA))


def test_a_compressed_file_works_and_other_objects_are_refused():
    with gzip.open("tariff.json.gz", "wt") as file:
        hc.Tariff(200, {}).save(file)
    with gzip.open("tariff.json.gz") as file:
        assert hc.load(file).base_rate == 200
    with pytest.raises(hc.HiercredError, match="Cannot read from a bytes"):
        hc.load(b"{}")
    with pytest.raises(hc.HiercredError, match="Cannot write to a int"):
        hc.Tariff(200, {}).save(3)
    with pytest.raises(hc.HiercredError, match="The open file is not a saved"):
        hc.load(io.StringIO("a,b"))


@pytest.mark.filterwarnings("ignore::hiercred.HiercredWarning")
@pytest.mark.parametrize("path", sorted(SAVED.glob("v*/*.json")), ids=lambda p: f"{p.parts[-2:]}")
def test_a_rewritten_file_of_any_version_opens_and_a_changed_one_does_not(path):
    rows, text = pd.read_csv(path.with_name("premiums.csv")), as_javascript_writes(path.read_text())
    assert hc.load(io.StringIO(text)).predict(rows).equals(hc.load(path).predict(rows))
    with pytest.raises(hc.HiercredError, match="checksum"):
        hc.load(io.StringIO(text.replace(" 0.", " 0.1", 1)))


def test_whole_floats_as_labels_and_huge_variances_survive_a_rewrite():
    data = DATA.assign(state=DATA["state"] * 1.0, time=DATA["time"] % 3 / 2, y=DATA["ratio"] * 1e7)
    fit = hc.lmm("y ~ C(time) + (1 | state)", data, weights="weight")
    fit.save(buffer := io.StringIO())
    text = as_javascript_writes(buffer.getvalue())
    assert "1.0," in buffer.getvalue() and "1.0," not in text
    assert hc.load(io.StringIO(text)).predict(data).equals(fit.predict(data))


def test_the_checksum_tells_neighbouring_numbers_apart():
    values = [1, 1 + 2**-52, "1", True, 2**60, 2**60 + 1, 1e-320, 0]
    assert len({checksum([value]) for value in values}) == len(values)
    assert checksum([1, 0, 10**22]) == checksum([1.0, -0.0, 1e22])


def test_keywords_may_be_lists():
    keywords = {"pairs": ["age", "area"], "k": {"a": 2.5}, "none": [], "cap": None}
    written = json.loads(json.dumps(write_keywords(keywords)))
    assert read_keywords(Fields(written, "keywords")) == keywords
