"""Whatever is written in any dialect is read back; whatever is damaged never gives a traceback."""

import contextlib
import csv
import datetime as dt
import io
from unittest import mock

import fsspec
import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers.gauges import open_table, spool, text
from tests.readers.gauges.records import series

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
URL = "memory://properties/gauges.csv"


def opened(content, **stated):
    with fsspec.open(URL, "wb") as file:
        file.write(content)
    return open_table(Source(path=URL, **stated), [URL])


@st.composite
def tables(draw):
    ids = draw(
        st.lists(st.from_regex(r"[0-9]{1,4}|[B-F]é?, [0-9]", fullmatch=True), min_size=1, max_size=4, unique=True)
    )
    first = draw(st.dates(dt.date(1950, 1, 1), dt.date(2030, 1, 1)))
    days = [first + dt.timedelta(day) for day in range(draw(st.integers(2, 15)))]
    amounts = st.integers(0, 9000).map(lambda tenths: tenths / 10)
    # The first station never misses a day, so that every day is a step.
    rain = {id_: [draw(amounts if id_ == ids[0] else st.none() | amounts) for _ in days] for id_ in ids}
    spelling, order = draw(
        st.sampled_from(
            [
                ("%Y-%m-%d", None),
                ("%Y%m%d", None),
                ("%d %b %Y", None),
                ("%d.%m.%Y", "dmy"),
                ("%m/%d/%Y", "mdy"),
            ]
        )
    )
    mark, blank = draw(st.sampled_from(".,")), draw(st.sampled_from(["", "NA", "-9999"]))
    cells = {id_: [blank if mm is None else str(mm).replace(".", mark) for mm in rain[id_]] for id_ in ids}
    if draw(st.booleans()):
        header = ["Date", *ids]
        rows = [[day.strftime(spelling), *(cells[id_][i] for id_ in ids)] for i, day in enumerate(days)]
    else:
        header = ["station", "date", "Rainfall (mm)"]
        rows = [[id_, day.strftime(spelling), cells[id_][i]] for i, day in enumerate(days) for id_ in ids]
    written = io.StringIO()
    csv.writer(
        written,
        delimiter=draw(st.sampled_from(",;\t|")),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    ).writerows([*draw(st.sampled_from([[], [["Water board, 2020"], []]])), header, *draw(st.permutations(rows))])
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return written.getvalue().encode(encoding), order, days, rain


@seeded
@given(tables(), st.sampled_from([20, 1_000_000]))
def test_a_table_is_read_back_in_any_dialect_row_order_and_batch_size(table, batch):
    content, order, days, rain = table
    with mock.patch.object(text, "_BATCH_CHARACTERS", batch):
        record = opened(content, date_order=order)
    assert series(record) == rain
    assert list(record.starts) == list(np.array(days, "datetime64[s]"))


@seeded
@given(tables())
def test_unstated_day_order_is_read_rightly_or_refused(table):
    content, _, days, _ = table
    try:
        outcome = opened(content).starts[0] == np.datetime64(days[0])
    except InputError as refusal:
        outcome = "`date_order`" in str(refusal)
    assert outcome


@seeded
@given(tables(), st.data())
def test_damage_gives_a_record_or_one_input_error(table, data):
    content = table[0]
    first = data.draw(st.integers(0, len(content)))
    stop = data.draw(st.sampled_from([first, first + 1, first + 9, len(content)]))
    with contextlib.suppress(InputError):
        record = opened(content[:first] + data.draw(st.binary(max_size=4)) + content[stop:])
        assert record.read(0, len(record.starts)).shape == (len(record.starts), len(record.stations))


def test_any_range_of_steps_is_read_from_a_spool_of_many_runs(monkeypatch):
    monkeypatch.setattr(spool, "_RUN_READINGS", 300)
    monkeypatch.setattr(spool, "_INDEX_STRIDE", 16)
    monkeypatch.setattr(text, "_BATCH_CHARACTERS", 2000)
    values = np.arange(2000).reshape(100, 20) / 4
    wide = pd.DataFrame(values, pd.date_range("2020", periods=100, name="date")).rename_axis(columns="station")
    record = opened(wide.stack().rename("rain").sample(frac=1, random_state=0).to_csv().encode())
    order = record.stations["station"].astype(int)
    for first, stop in ((0, 1), (13, 57), (99, 100), (0, 100)):
        np.testing.assert_array_equal(record.read(first, stop), values[first:stop, order])
