"""Models as named arrays, for the database and for the result folder.

Only one of each pair ±R is stored, since H(−R) = H(R)†. Each name ends in its spin channel.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from aiida_scdm.arrays import dagger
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
        upper_half = slice(len(model.plain.vectors) // 2, None)  # the vectors ascend
        arrays[f'vectors_{channel}'] = model.plain.vectors[upper_half].astype(np.int16)
        arrays[f'hoppings_{channel}'] = model.plain.hoppings[upper_half]
        if model.transformed is None:
            transforms.append(None)
            continue
        arrays[f'transformed_{channel}'] = model.transformed.hoppings.hoppings[upper_half]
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
            hoppings = _with_opposites(vectors, arrays[f'transformed_{channel}'])
            transformed = TransformedModel(hoppings, Transform(**parameters), float(arrays[f'handover_{channel}']))
        models.append(WannierModel(_with_opposites(vectors, arrays[f'hoppings_{channel}']), transformed))
    return models


def _with_opposites(vectors: Any, hoppings: Any) -> Operator:
    vectors = vectors.astype(int)
    off_site = vectors.any(axis=1)
    return Operator(
        np.concatenate([-vectors[off_site][::-1], vectors]),
        np.concatenate([dagger(hoppings[off_site][::-1]), hoppings]),
    )
