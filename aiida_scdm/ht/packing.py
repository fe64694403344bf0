"""Arrays rounded to a fixed step and compressed. Most of HT's coefficients are small, and then take about 12 bits."""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import IntArray, RealArray
from aiida_scdm.errors import InputError
from aiida_scdm.ht.compression import normalized
from aiida_scdm.ht.sums import Block, regroup

# For √|f(E)| C in √eV, this moves a band by some 0.01 meV. It is part of the stored format, and so is the next.
STEP = 2e-5
_POINTS_IN_CHUNK = 16
BYTES_PER_NUMBER = 1.5  # what a real number takes, as a rule


def pack_numbers(values: RealArray) -> IntArray:
    """Return the bytes of real numbers that are rounded to `STEP`."""
    steps = np.rint(values.ravel() / STEP).astype('<i4')
    # 0, −1, 1, −2 … become 0, 1, 2, 3 …, so that the high bytes of small numbers are zero.
    folded = (steps << 1) ^ (steps >> 31)
    by_significance = folded.view(np.uint8).reshape(-1, 4).T
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)
    return np.frombuffer(compressor.compress(by_significance.tobytes()) + compressor.flush(), dtype=np.uint8)


def unpack_numbers(packed: IntArray) -> RealArray:
    """Undo `pack_numbers`, up to the shape."""
    try:
        content = zlib.decompress(packed.tobytes())
    except zlib.error as error:
        raise InputError('The stored HT model is damaged. Copy or export the result again.') from error
    by_significance = np.frombuffer(content, dtype=np.uint8).reshape(4, -1)
    folded = np.stack(list(by_significance), axis=1).view('<i4').ravel()
    steps = (folded >> 1) ^ -(folded & 1)
    return steps.astype(np.float32) * np.float32(STEP)


@dataclass(frozen=True)
class PackedStates:
    """The coefficients C of some mesh points. Iterating gives them back as blocks."""

    points: IntArray  # in the order in which they are packed
    content: IntArray  # bytes: the chunks, one after another
    ends: IntArray  # of each chunk
    num_bands: int

    @classmethod
    def pack(cls, blocks: Iterable[Block], importance: RealArray) -> 'PackedStates':
        """Round each state as finely as its `importance` needs, which has the shape (mesh point, band)."""
        order = []
        chunks = []
        for points, coefficients in regroup(blocks, _POINTS_IN_CHUNK):
            weighted = (coefficients * np.sqrt(importance[points, :, None])).astype(np.complex64)
            # The numbers of one basis function are of one size, and compress better side by side.
            chunks.append(pack_numbers(weighted.transpose(2, 1, 0).copy().view(np.float32)))
            order.append(points)
        ends = np.cumsum([len(chunk) for chunk in chunks])
        return cls(np.concatenate(order), np.concatenate(chunks), ends, importance.shape[1])

    def __iter__(self) -> Iterator[Block]:
        for index, chunk in enumerate(np.split(self.content, self.ends[:-1])):
            points = self.points[index * _POINTS_IN_CHUNK :][:_POINTS_IN_CHUNK]
            weighted = unpack_numbers(chunk).view(np.complex64).reshape(-1, self.num_bands, len(points))
            yield points, normalized(weighted.transpose(2, 1, 0).copy())
