"""A sampler's state as a JSON tree and a run of bytes, and back. Each value returns with its own type.

In the tree, None, booleans, integers, finite floats, text and lists stand for themselves. Any other value is an object
with a "type". Nothing is pickled.
"""

import math
import sys
from collections import Counter, OrderedDict
from typing import Any

import numpy as np

from streamstack_storage import documents
from streamstack_storage.checksums import as_bytes, checksum

from ..errors import InputError
from .protocol import State

# PyTorch's modules and schedulers put the last two in their state dicts.
_MAPPINGS = {"dict": dict, "OrderedDict": OrderedDict, "Counter": Counter}
_LONG_LIST = 32


class UnsavableError(InputError):
    pass


def is_instance(value: Any, module: str, name: str) -> bool:
    """A library that was never imported has made no value."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


class Packed:
    """The `trees` are complete at once, but the arrays are the state's own until `payload` copies them."""

    def __init__(self, *states: State) -> None:
        self._arrays: list[np.ndarray] = []
        self.size = 0
        # An array that stands in a state twice is packed once. Holding it keeps its identity from being used again.
        self._seen: dict[Any, tuple[Any, dict[str, Any]]] = {}
        self.trees = [{name: self._entry(value, name) for name, value in state.items()} for state in states]

    def payload(self, spare: np.ndarray | None = None) -> np.ndarray:
        """It overwrites an earlier payload `spare`, if that has room. Fresh memory takes up to ten times as long."""
        memory = None if spare is None else spare.base
        if not isinstance(memory, np.ndarray) or memory.size < self.size:
            memory = np.empty(self.size + self.size // 16, np.uint8)
        return np.concatenate([np.empty(0, np.uint8), *self._arrays], out=memory[: self.size])

    def checksum(self) -> int:
        crc = documents.checksum({"trees": self.trees})
        for array in self._arrays:
            crc = checksum(array, crc)
        return crc

    def _entry(self, value: Any, name: str) -> Any:
        try:
            return self._node(value, (name,))
        except RecursionError:
            raise UnsavableError(f"{name} cannot be saved in a checkpoint, since it contains itself") from None

    def _node(self, value: Any, path: tuple[Any, ...]) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, str) or (kind is float and math.isfinite(value)):
            return value
        if kind in (float, complex):
            return {"type": kind.__name__, "text": repr(value)}
        if kind in (bytes, bytearray):
            return {"type": kind.__name__, **self._place(np.frombuffer(value, np.uint8))}
        if kind is list and len(value) > _LONG_LIST and (kinds := set(map(type, value))) in ({float}, {np.float64}):
            return {"type": "floats" if float in kinds else "scalars", **self._place(np.array(value))}
        if kind in (list, tuple):
            items = [self._node(item, (*path, index)) for index, item in enumerate(value)]
            return items if kind is list else {"type": "tuple", "items": items}
        if _MAPPINGS.get(kind.__name__) is kind:
            pairs = [[self._node(key, (*path, key)), self._node(item, (*path, key))] for key, item in value.items()]
            return {"type": kind.__name__, "items": pairs}
        if node := self._shared_array(value):
            return node
        where = path[0] + "".join(f"[{key!r}]" for key in path[1:])
        found = f"{kind.__name__} of {value.dtype}" if hasattr(value, "dtype") else kind.__name__
        raise UnsavableError(
            f"{where} cannot be saved in a checkpoint, since its type is {found}; keep arrays, numbers, text, bytes, "
            "and lists and dicts of them"
        )

    def _shared_array(self, value: Any) -> dict[str, Any] | None:
        identity: Any = id(value)
        if is_instance(value, "torch", "Tensor"):
            if value.layout is not sys.modules["torch"].strided or value.is_quantized:
                return None
            # Each call of `state_dict` wraps the same memory anew.
            identity = value.device, value.data_ptr(), value.shape, value.stride(), value.dtype
        if identity not in self._seen and (node := self._array(value)):
            self._seen[identity] = value, {**node, "number": len(self._seen)}
        return self._seen[identity][1] if identity in self._seen else None

    def _array(self, value: Any) -> dict[str, Any] | None:
        if is_instance(value, "torch", "Tensor"):
            return self._tensor(value)
        if type(value) in (np.ndarray, np.memmap) or isinstance(value, np.generic):
            kind = "scalar" if isinstance(value, np.generic) else "array"
        elif is_instance(value, "jax", "Array") and isinstance(value.dtype, np.dtype):
            kind = "jax"
        else:
            return None
        return {"type": kind, **self._place(np.asarray(value))} if value.dtype.kind in "biufcSUmM" else None

    def _tensor(self, tensor: Any) -> dict[str, Any]:
        torch = sys.modules["torch"]
        flat = tensor.detach().cpu().resolve_conj().resolve_neg().contiguous().reshape(-1)
        raw = flat.as_strided(flat.shape, (1,)).view(torch.uint8).numpy()  # NumPy lacks some of PyTorch's types
        return {
            "type": "tensor",
            "bytes": self._place(raw),
            "dtype": str(tensor.dtype).removeprefix("torch."),
            "shape": list(tensor.shape),
            "strides": _dense_strides(tensor),
            "device": str(tensor.device),
            "requires_grad": tensor.requires_grad,
        }

    def _place(self, array: np.ndarray) -> dict[str, Any]:
        # The order in memory decides how a matrix product rounds.
        order = "F" if array.flags.f_contiguous and not array.flags.c_contiguous else "C"
        place = {"offset": self.size, "dtype": array.dtype.str, "shape": list(array.shape), "order": order}
        self._arrays.append(as_bytes(np.ascontiguousarray(array.T if order == "F" else array)))
        self.size += self._arrays[-1].size
        return place


def _dense_strides(tensor: Any) -> list[int]:
    """Strides without gaps or overlaps that keep the order of the tensor's axes in memory."""
    strides, step = [0] * tensor.ndim, 1
    for axis in sorted(range(tensor.ndim), key=lambda axis: (tensor.stride(axis), -axis)):
        strides[axis], step = step, step * max(1, tensor.shape[axis])
    return strides


def state_checksum(state: State) -> int:
    return Packed(state).checksum()


class Unpacker:
    def __init__(self, payload: np.ndarray) -> None:
        self._payload = payload
        self._arrays: dict[int, Any] = {}

    def state(self, tree: dict[str, Any]) -> State:
        return {name: self._value(node) for name, node in tree.items()}

    def _value(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self._value(item) for item in node]
        if not isinstance(node, dict):
            return node
        match node["type"]:
            case "float" | "complex" as kind:
                return (float if kind == "float" else complex)(node["text"])
            case "bytes" | "bytearray" as kind:
                return (bytes if kind == "bytes" else bytearray)(self._at(node).data)
            case "floats":
                return self._at(node).tolist()
            case "scalars":
                return list(self._at(node))
            case "tuple":
                return tuple(self._value(node["items"]))
            case kind if kind in _MAPPINGS:
                return _MAPPINGS[kind]({self._value(key): self._value(item) for key, item in node["items"]})
        if node["number"] not in self._arrays:
            self._arrays[node["number"]] = self._array(node)
        return self._arrays[node["number"]]

    def _array(self, node: dict[str, Any]) -> Any:
        if node["type"] == "tensor":
            return _tensor(node, self._at(node["bytes"]))
        array = self._at(node)
        if node["type"] == "jax":
            import jax

            if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
                jax.config.update("jax_enable_x64", True)  # the sampler had it on, but has not yet run in this process
            return jax.numpy.asarray(array)
        return array[()] if node["type"] == "scalar" else array

    def _at(self, place: dict[str, Any]) -> np.ndarray:
        dtype = np.dtype(place["dtype"])
        values = np.frombuffer(self._payload, dtype, math.prod(place["shape"]), place["offset"])
        return values.reshape(place["shape"], order=place["order"]).copy(place["order"])


def _tensor(node: dict[str, Any], raw: np.ndarray) -> Any:
    import torch

    dtype = getattr(torch, node["dtype"])
    try:
        tensor = torch.empty_strided(node["shape"], node["strides"], dtype=dtype, device=node["device"])
    except (RuntimeError, AssertionError):  # this machine lacks the device
        tensor = torch.empty_strided(node["shape"], node["strides"], dtype=dtype, device="cpu")
    if raw.size:
        tensor.copy_(torch.from_numpy(raw).view(dtype).reshape(node["shape"]))
    return tensor.requires_grad_(node["requires_grad"])
