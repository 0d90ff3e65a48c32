"""Both of ``torch.save``'s formats, read as data.

``torch.load(weights_only=True)`` refuses a whole file for one foreign object, and before torch 2.4 it cannot
be told to accept any. Real checkpoints are full of them: ``HistoryBuffer``, ``argparse.Namespace``, NumPy
scalars. Here no name in a file is ever imported. A short table of them stands for tensors, numbers and
containers, and every other one becomes an inert :class:`Opaque`.
"""

from __future__ import annotations

import io
import pickle
import zipfile
from collections import Counter, OrderedDict
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np
import torch

ZIP_MAGIC = b'PK\x03\x04'
LEGACY_MAGIC = 0x1950A86A20F9469CFC6C

STORAGE_DTYPES = {
    'BFloat16Storage': torch.bfloat16,
    'BoolStorage': torch.bool,
    'ByteStorage': torch.uint8,
    'CharStorage': torch.int8,
    'ComplexDoubleStorage': torch.complex128,
    'ComplexFloatStorage': torch.complex64,
    'DoubleStorage': torch.float64,
    'FloatStorage': torch.float32,
    'HalfStorage': torch.float16,
    'IntStorage': torch.int32,
    'LongStorage': torch.int64,
    'ShortStorage': torch.int16,
}


class Opaque:
    """Takes the place of an object that is not plain data, and swallows whatever would have built it."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        pass

    def _ignore(self, *args: Any) -> None:
        pass

    __setstate__ = __setitem__ = append = extend = add = _ignore

    def __call__(self, *args: Any, **kwargs: Any) -> Opaque:
        return Opaque()

    def __repr__(self) -> str:
        return f'<{type(self).__name__}, not loaded>'


class _NumpyDtype:
    """The type code of a NumPy scalar, kept as text: NumPy's own class trusts the state that it is given."""

    def __init__(self, code: str, *flags: bool) -> None:
        self.code = code

    def __setstate__(self, state: tuple) -> None:
        self.code = state[1] + self.code


def _numpy_scalar(dtype: _NumpyDtype, data: Any = None) -> Any:
    is_number = dtype.code[1] in 'biuf'
    return np.frombuffer(data, dtype.code).item() if is_number else Opaque()


def _tensor(storage: torch.Tensor, offset: int, size: tuple, stride: tuple, *rest: Any) -> torch.Tensor:
    return storage.as_strided(size, stride, offset)


BUILDERS: dict[str, Callable[..., Any]] = {
    '__builtin__.set': set,
    '_codecs.encode': lambda text, encoding: text.encode('latin1'),
    'builtins.set': set,
    'collections.Counter': lambda counts: Counter(dict(counts)),
    'collections.OrderedDict': OrderedDict,
    'numpy._core.multiarray.scalar': _numpy_scalar,
    'numpy.core.multiarray.scalar': _numpy_scalar,
    'numpy.dtype': _NumpyDtype,
    'torch.Size': torch.Size,
    'torch._tensor._rebuild_from_type_v2': lambda build, subclass, args, state: build(*args),
    'torch._utils._rebuild_parameter': lambda data, *rest: data,
    'torch._utils._rebuild_parameter_with_state': lambda data, *rest: data,
    'torch._utils._rebuild_tensor': _tensor,
    'torch._utils._rebuild_tensor_v2': _tensor,
}


class _DataUnpickler(pickle.Unpickler):
    """Unpickles with empty storages, which the caller then fills.

    Args:
        file: The pickle.
        file_size: The most bytes that one storage can hold.
    """

    def __init__(self, file: BinaryIO, file_size: int) -> None:
        super().__init__(file, encoding='latin1')
        self.file_size = file_size
        self.storages: dict[str, torch.Tensor] = {}

    def find_class(self, module: str, name: str) -> Any:
        if module in ('torch', 'torch.cuda') and name in STORAGE_DTYPES:
            return STORAGE_DTYPES[name]
        # A pickle can set attributes on what it is handed, so it gets a new object each time.
        if builder := BUILDERS.get(f'{module}.{name}'):
            return lambda *args: builder(*args)
        return type(name, (Opaque,), {})

    def persistent_load(self, record: tuple) -> Any:
        if record[0] != 'storage':
            return record[1]
        dtype, key, _, count = record[1:5]
        if not isinstance(dtype, torch.dtype):
            dtype = torch.uint8
        if key not in self.storages:
            if count * dtype.itemsize > self.file_size:
                raise EOFError('a tensor is larger than the file')
            self.storages[key] = torch.empty(count, dtype=dtype, device='cpu')
        return self.storages[key]


def _fill(storage: torch.Tensor, source: Any) -> None:
    if storage.numel() and source.readinto(storage.view(torch.uint8).numpy()) != storage.nbytes:
        raise EOFError('it ends in the middle of a tensor')


def load_zip(file: BinaryIO, tensors: bool = True) -> Any:
    """Read the format of torch 1.6 and later, checking each record's CRC. Without ``tensors``, they stay unfilled."""
    with zipfile.ZipFile(file) as archive:
        records = {info.filename.partition('/')[2]: info for info in archive.infolist()}
        if 'data.pkl' not in records:
            raise pickle.UnpicklingError('it is a zip archive of something else; unpack it first')
        if 'byteorder' in records and archive.read(records['byteorder']) != b'little':
            raise pickle.UnpicklingError('it was written on a big-endian machine')
        for info in records.values():
            # torch can be told to write no checksums.
            info.CRC = info.CRC or None  # type: ignore[assignment]
        size = sum(info.file_size for info in records.values())
        unpickler = _DataUnpickler(io.BytesIO(archive.read(records['data.pkl'])), size)
        content = unpickler.load()
        for key, storage in unpickler.storages.items() if tensors else ():
            with archive.open(records[f'data/{key}']) as record:
                _fill(storage, record)
    return content


def load_legacy(file: BinaryIO, size: int) -> Any:
    """Read the older format: three pickles of header, the content, the storages' keys, then their bytes."""

    def next_pickle() -> Any:
        return _DataUnpickler(file, size).load()

    if next_pickle() != LEGACY_MAGIC:
        raise pickle.UnpicklingError('it is a pickle that torch.save did not write')
    next_pickle(), next_pickle()
    unpickler = _DataUnpickler(file, size)
    content = unpickler.load()
    keys = next_pickle()
    if set(keys) != set(unpickler.storages):
        raise pickle.UnpicklingError('its list of tensors is incomplete')
    for key in keys:
        file.read(8)  # The number of elements, once more.
        _fill(unpickler.storages[key], file)
    return content
