import collections
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import streamstack as ss
from streamstack.runs.packing import Packed, Unpacker
from streamstack_storage import documents

TYPES = st.one_of(arrays.scalar_dtypes(), arrays.unicode_string_dtypes(max_len=3))
ARRAYS = arrays.arrays(TYPES, arrays.array_shapes(min_dims=0, min_side=0, max_side=3))
KEYS = st.one_of(st.none(), st.integers(), st.text(), st.tuples(st.text()))
LEAVES = st.one_of(
    *(KEYS, st.booleans(), st.floats(), st.complex_numbers(), st.binary(), st.lists(st.floats(), min_size=33)),
    *(ARRAYS, ARRAYS.map(np.transpose), st.floats(width=32).map(np.float32), st.floats().map(np.float64)),
)
VALUES = st.recursive(
    LEAVES, lambda inner: st.one_of(st.lists(inner), st.tuples(inner), st.dictionaries(KEYS, inner)), max_leaves=6
)


def round_trip(state):
    packed = Packed(state)
    return Unpacker(packed.payload()).state(json.loads(documents.encode(packed.trees[0])))


def described(value):
    if isinstance(value, dict):
        return type(value), [(described(key), described(item)) for key, item in value.items()]
    if isinstance(value, list | tuple):
        return type(value), list(map(described, value))
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes(), value.flags.f_contiguous, value.flags.writeable
    return type(value), repr(value)


@settings(max_examples=40)
@given(VALUES)
def test_every_value_comes_back_with_its_type(value):
    assert described(round_trip({"state": value})) == described({"state": value})


def test_one_array_under_two_keys_stays_one_and_the_payload_is_a_copy():
    array = np.arange(3.0)
    back = round_trip({"a": array, "b": [array, array.copy()]})
    assert back["a"] is back["b"][0] and back["a"] is not back["b"][1]
    assert not np.shares_memory(Packed({"a": array}).payload(), array)
    first = Packed({"a": array}).payload()
    smaller, larger = (Packed({"a": np.ones(size)}).payload(first) for size in (2, 9))
    assert np.shares_memory(smaller, first) and smaller.view(float).tolist() == [1, 1] and larger.size == 72


CIRCLE = []
CIRCLE.append(CIRCLE)


@pytest.mark.parametrize(
    "value",
    [
        len,
        {1},
        np.random.default_rng(0),
        np.array([None]),
        np.ma.masked_array([1]),
        collections.defaultdict(list),
        collections.namedtuple("Pair", "a b")(1, 2),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_would_not_come_back_is_refused_by_its_key(value):
    with pytest.raises(ss.InputError, match=r"state\['tuning'\]\[1\] cannot be saved"):
        Packed({"state": {"tuning": [0, value]}})


def test_a_state_that_contains_itself_is_refused():
    with pytest.raises(ss.InputError, match="contains itself"):
        Packed({"state": CIRCLE})
