"""Nests and flat tensors come back as they were, and nothing else is ever built from bytes."""

import dataclasses
import json
import struct
from collections import OrderedDict, UserDict, namedtuple

import numpy as np
import pytest
import torch

from rennala_core.loop import flat
from rennala_core.loop.packing import pack, unpack
from rennala_core.packing import Unsendable

Pair = namedtuple("Pair", "x y")


@dataclasses.dataclass(frozen=True)
class Row:
    tokens: list


class Encoding(UserDict):
    pass


def again(value):
    return unpack(np.frombuffer(pack(value), np.uint8), torch.device("cpu"))


TENSORS = [
    torch.arange(6.0).reshape(2, 3).T,
    torch.tensor(1.5, dtype=torch.bfloat16),
    torch.tensor([True, False, True]),
    torch.empty(0, 4),
    torch.tensor([1 + 2j]).conj(),
    torch.arange(5, dtype=torch.int16)[1:],
    torch.ones(2, dtype=torch.float64).expand(3, 2),
]


@pytest.mark.parametrize("tensor", [*TENSORS, torch.eye(3).to_sparse()], ids=lambda t: str(t.dtype))
def test_a_tensor_keeps_its_values_shape_and_type(tensor):
    torch.testing.assert_close(again(["odd length", tensor])[1], tensor, rtol=0, atol=0)


@pytest.mark.parametrize(
    "value",
    [
        {1: None, "a": (2**70, float("inf"), "\udc80 é", ["list", []])},
        Pair(1, [Pair(2, 3)]),
        Row([1, 2]),
        Encoding(a=1),
        OrderedDict(b=2, a=1),
        np.float32(2.5),
        np.array([["a", "bc"]]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_nest_keeps_its_types(value):
    assert repr(again(value)) == repr(value) and type(again(value)) is type(value)


@pytest.mark.parametrize(
    ("value", "named"),
    [
        (frozenset(), "frozenset"),
        (np.array([{}]), "object"),
        (namedtuple("Local", "a")(1), "Local"),
        (len, "function"),
    ],
)
def test_anything_else_is_refused_by_name(value, named):
    with pytest.raises(Unsendable, match=named):
        pack({"batch": [value]})


@pytest.mark.parametrize("kind", ["mapping", "named tuple", "dataclass"])
@pytest.mark.parametrize("named", [("builtins", "print"), ("pathlib", "Path"), ("this", "d")])
def test_a_peer_cannot_have_other_code_called_or_imported(kind, named):
    description = json.dumps([kind, *named, ["dict", []]]).encode()
    data = np.frombuffer(struct.pack("<Q", len(description)) + description, np.uint8)
    with pytest.raises(NameError):
        unpack(data, torch.device("cpu"))


def test_flat_tensors_of_mixed_types_come_back_in_their_order():
    memory = np.empty(flat.size_of(TENSORS) + 3, np.uint8)
    flat.write(TENSORS, memory)
    torch.testing.assert_close(flat.read(memory, TENSORS), TENSORS, rtol=0, atol=0)
