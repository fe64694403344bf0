"""Tight-binding models in the database."""

from dataclasses import asdict
from typing import Self

import numpy as np
from aiida import orm

from aiida_scdm.arrays import RealArray, dagger
from aiida_scdm.model.operator import Operator
from aiida_scdm.model.transform import Transform
from aiida_scdm.model.wannier import TransformedModel, WannierModel
from aiida_scdm.records.version import FORMAT_VERSION, check_version


class TightBindingData(orm.ArrayData):
    """H(R) for each spin channel. An unrefined model also holds f(H)(R), for the `wannier` bands.

    Only one of each pair ±R is stored, since H(−R) = H(R)†.
    """

    @classmethod
    def from_models(cls, models: list[WannierModel], cell: RealArray, centres: RealArray) -> Self:
        node = cls({'cell': cell, 'centres': centres})
        transforms: list[dict[str, float] | None] = []
        for channel, model in enumerate(models):
            half = slice(len(model.plain.vectors) // 2, None)  # the vectors ascend
            node.set_array(f'vectors_{channel}', model.plain.vectors[half].astype(np.int16))
            node.set_array(f'hoppings_{channel}', model.plain.hoppings[half])
            if transformed := model.transformed:
                node.set_array(f'transformed_{channel}', transformed.hoppings.hoppings[half])
                node.set_array(f'handover_{channel}', np.array(transformed.handover))
            transforms.append(asdict(transformed.transform) if transformed else None)
        node.base.attributes.set_many(
            {'format_version': FORMAT_VERSION, 'num_wann': centres.shape[1], 'transforms': transforms}
        )
        return node

    def get_models(self) -> list[Operator]:
        """Return the plain H(R) of each spin channel."""
        return [self._read('hoppings', channel) for channel in range(len(self.base.attributes.get('transforms')))]

    def interpolate(self, kpoints: RealArray) -> RealArray:
        """Return the bands at fractional k-points as (k-point, band), with a leading axis of 2 for collinear spin."""
        bands = []
        for channel, stored in enumerate(self.base.attributes.get('transforms')):
            transformed = stored and TransformedModel(
                self._read('transformed', channel), Transform(**stored), float(self.get_array(f'handover_{channel}'))
            )
            bands.append(WannierModel(self._read('hoppings', channel), transformed).bands(kpoints))
        return np.array(bands) if len(bands) > 1 else bands[0]

    def _read(self, name: str, channel: int) -> Operator:
        check_version(self.base.attributes.get('format_version'))
        vectors, hoppings = self.get_array(f'vectors_{channel}').astype(int), self.get_array(f'{name}_{channel}')
        others = vectors.any(axis=1)
        return Operator(
            np.concatenate([-vectors[others][::-1], vectors]),
            np.concatenate([dagger(hoppings[others][::-1]), hoppings]),
        )
