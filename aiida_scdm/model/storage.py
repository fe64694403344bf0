"""Models as named arrays, for the database and for the result folder.

Only one of each pair ±R is stored, since H(−R) = H(R)†. Each name ends in its spin channel.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from aiida_scdm.arrays import ComplexArray, IntArray, dagger
from aiida_scdm.model.operator import Operator
from aiida_scdm.model.transform import Transform
from aiida_scdm.model.wannier import TransformedModel, WannierModel

# For each channel, the parameters of its eigenvalue transform, if it has one
Transforms = list[dict[str, float] | None]


def pack_models(models: Sequence[WannierModel]) -> tuple[dict[str, Any], Transforms]:
    """Return the arrays of one model for each channel, and their transforms."""
    arrays = {}
    transforms: Transforms = []
    for channel, model in enumerate(models):
        arrays[f'vectors_{channel}'], arrays[f'hoppings_{channel}'] = upper_half(model.plain)
        if model.transformed is None:
            transforms.append(None)
            continue
        arrays[f'transformed_{channel}'] = upper_half(model.transformed.hoppings)[1]
        arrays[f'handover_{channel}'] = np.array(model.transformed.handover)
        transforms.append(asdict(model.transformed.transform))
    return arrays, transforms


def unpack_models(arrays: Mapping[str, Any], transforms: Transforms) -> list[WannierModel]:
    """Undo `pack_models`."""
    models = []
    for channel, parameters in enumerate(transforms):
        vectors = arrays[f'vectors_{channel}']
        transformed = None
        if parameters:
            hoppings = with_opposites(vectors, arrays[f'transformed_{channel}'])
            transformed = TransformedModel(hoppings, Transform(**parameters), float(arrays[f'handover_{channel}']))
        models.append(WannierModel(with_opposites(vectors, arrays[f'hoppings_{channel}']), transformed))
    return models


def upper_half(operator: Operator) -> tuple[IntArray, ComplexArray]:
    """Return the vectors and the matrices of R = 0 and of one of each pair ±R."""
    middle = len(operator.vectors) // 2
    return operator.vectors[middle:].astype(np.int16), operator.hoppings[middle:]


def with_opposites(vectors: IntArray, hoppings: ComplexArray) -> Operator:
    """Undo `upper_half`."""
    vectors = vectors.astype(int)
    off_site = vectors.any(axis=1)
    return Operator(
        np.concatenate([-vectors[off_site][::-1], vectors]),
        np.concatenate([dagger(hoppings[off_site][::-1]), hoppings]),
    )
