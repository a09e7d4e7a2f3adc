"""An algorithm's bodies as bytes, and the sizes of those that are not plain data."""

import datetime
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
from scipy import sparse

from asyncmpc.transport.bodies import NotPlain, decode_body, encode_body, size_of_body

PLAIN = [
    *(None, True, -3, 2**64, -(2**80), 0.1, float("inf"), 1 + 2j, "é", b"\0"),
    *(np.float64(0.1), np.float32(0.1), np.int8(-1), np.bool_(True)),
    *(np.arange(6).astype(kind).reshape(2, 3).T for kind in ("f8", "f4", "i4", "u1", "?", "c16")),
    *(np.zeros((0, 2)), np.array(1.5)),
    *((), [], {}, (1, [2, (3,)]), {"a": {"b": (np.ones(2), None)}}, {(1, "a"): 2, 3: [4], None: 5}),
]


class Bid(NamedTuple):
    price: np.ndarray
    weight: float


@dataclass(slots=True)
class Offer:
    price: np.ndarray
    rest: object = None


@pytest.mark.parametrize("body", PLAIN, ids=repr)
def test_plain_data_comes_back_with_its_types(body):
    back = decode_body(encode_body(body))
    assert (type(back), repr(back)) == (type(body), repr(body))
    assert size_of_body(body) == len(encode_body(body))


def test_a_named_tuple_keeps_its_fields_and_an_array_is_the_receivers_own():
    back = decode_body(encode_body(Bid(np.arange(2, dtype=">f8"), 0.5)))
    back.price[0] = 7
    assert repr(back) == "Bid(price=array([7., 1.]), weight=0.5)"


def looped(price):
    body = [price]
    body += [body, body]
    return body


@pytest.mark.parametrize(
    "around",
    [
        Offer,
        looped,
        lambda price: Offer(price, (lambda: 0, datetime.date(2020, 1, 1), "\ud800", {1, 2})),
        lambda price: np.array([price, None], dtype=object),
        lambda price: set(price.tolist()),
    ],
)
def test_any_other_body_counts_as_what_it_holds(around):
    body = around(np.linspace(1, 2, 100))
    with pytest.raises(NotPlain, match="is not plain data"):
        encode_body(body)
    assert 800 < size_of_body(body) < 920


def test_a_sparse_matrix_counts_as_its_entries():
    assert 1200 < size_of_body(sparse.csr_array(np.eye(100))) < 2200


def test_damaged_bytes_are_refused_or_read_as_other_data():
    data = encode_body({1: Bid(np.ones(2), np.float32(1)), "a": (1j, 2**70)})
    for length in range(len(data)):
        with pytest.raises(NotPlain):
            decode_body(data[:length])
    refused = 0
    for place in range(len(data)):
        for byte in (0, 0x41, 0x7F, 0xC7, 0xDD, 0xFF):
            try:
                decode_body(data[:place] + bytes([byte]) + data[place + 1 :])
            except NotPlain:
                refused += 1
    assert refused > len(data)
