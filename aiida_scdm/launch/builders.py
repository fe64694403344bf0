"""From a recipe and a crystal to the builder of a workchain."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from aiida import orm
from aiida.plugins import WorkflowFactory
from aiida_quantumespresso.common.types import SpinType

from aiida_scdm.arrays import Mesh
from aiida_scdm.crystal.crystal import Crystal
from aiida_scdm.crystal.moments import along_common_axis, split_kinds, with_moments
from aiida_scdm.errors import InputError
from aiida_scdm.kspace.mesh_choice import choose_mesh
from aiida_scdm.launch.codes import load_codes
from aiida_scdm.launch.inputs import eigenvalues_node, kpoints_node, mesh_node
from aiida_scdm.launch.profile import load_computer
from aiida_scdm.launch.pseudos import Pseudos
from aiida_scdm.launch.recipe import Recipe
from aiida_scdm.launch.resources import recipe_options
from aiida_scdm.launch.structures import prepare_structure, tidy, to_structure
from aiida_scdm.settings import Settings
from aiida_scdm.workflows.roles import needed_roles


@dataclass(frozen=True)
class Draft:
    """A crystal that has passed the checks. Nothing of it is stored yet."""

    given: Crystal  # with its final kinds
    crystal: Crystal  # as it will run
    spin: SpinType
    moments: dict[str, Any] | None
    pseudos: dict[str, orm.Data]
    cutoffs: dict[str, float]
    mesh: Mesh
    notes: list[str]


class Builders:
    """Looks up the codes, pseudopotentials and files of a recipe once, for any number of crystals."""

    def __init__(self, recipe: Recipe, default_cores: int | None = None) -> None:
        self._recipe = recipe
        self._workchain = cast(Any, WorkflowFactory('scdm.ht_bands' if recipe.ht_only else 'scdm.wannierize'))
        self._protocol = self._workchain.get_protocol_inputs(recipe.protocol)
        self.settings = Settings.from_dict({**self._protocol['parameters'], **recipe.overrides.get('parameters', {})})
        self._kpoints = kpoints_node(recipe.kpoints) if recipe.kpoints else None
        self._mesh = mesh_node(recipe.mesh) if recipe.mesh else None
        self.codes = recipe_codes(recipe, needed_roles(self.settings))
        self.options = recipe_options(recipe, self.codes['pw'], default_cores)
        family = self._protocol['spin_orbit_pseudo_family' if recipe.spin == 'spin-orbit' else 'pseudo_family']
        self._pseudos = Pseudos(recipe.pseudo_sources() or [family], self._protocol['cutoff_stringency'])

    def draft(self, crystal: Crystal) -> Draft:
        recipe = self._recipe
        crystal, spin = _with_spin(with_moments(crystal, recipe.moments) if recipe.moments else crystal, recipe)
        valences = np.array([self._pseudos.of(symbol).node.z_valence for symbol in crystal.symbols])
        if crystal.moments is not None and crystal.moments_per_electron:
            crystal = replace(crystal, moments=crystal.moments * valences[:, None], moments_per_electron=False)
        given = split_kinds(crystal)
        final = replace(given, notes=()) if recipe.keep_cell else tidy(given)
        spacing = self.settings.kpoints_distance
        cutoffs = self._pseudos.cutoffs(given.symbols, recipe.overrides.get('cutoffs', {}))
        return Draft(
            given=given,
            crystal=final,
            spin=spin,
            moments=_moments_by_kind(given, spin),
            pseudos={
                kind: self._pseudos.of(symbol).node for kind, symbol in zip(given.kinds, given.symbols, strict=True)
            },
            cutoffs=cutoffs,
            mesh=tuple(recipe.mesh) if recipe.mesh else choose_mesh(final.cell, final.positions, spacing),  # type: ignore[arg-type]
            notes=[*given.notes, *final.notes, *self._pseudos.low_cutoff_notes(given.symbols, cutoffs['ecutwfc'])],
        )

    def builder(self, draft: Draft, source: orm.StructureData | None = None) -> Any:
        """Return the builder. With a `source`, the graph starts from that node."""
        structure = source or to_structure(draft.given)
        if draft.crystal.notes or (source and (draft.given.notes or not all(source.pbc))):
            if type(structure) is not orm.StructureData:
                raise InputError(f'A new cell would lose what this {type(structure).__name__} holds. Pass --keep-cell.')
            structure = prepare_structure(structure, orm.List(draft.given.kinds), orm.Bool(self._recipe.keep_cell))
        overrides = {
            'clean_workdir': True,
            **self._recipe.overrides,
            'pseudos': draft.pseudos,
            'cutoffs': draft.cutoffs,
        }
        overrides.pop('pseudo_family', None)
        builder = self._workchain.get_builder_from_protocol(
            self.codes,
            structure,
            self._recipe.protocol,
            overrides,
            spin_type=draft.spin,
            initial_magnetic_moments=draft.moments,
            options=self.options,
        )
        if self._mesh:
            builder.mesh = self._mesh
        if self._kpoints:
            builder.bands_kpoints = self._kpoints
        if self._recipe.eigenvalues:
            builder.eigenvalues = eigenvalues_node(self._recipe.eigenvalues, draft.mesh)
        return builder


def recipe_codes(recipe: Recipe, roles: Iterable[str]) -> dict[str, orm.InstalledCode]:
    """Return the codes on the recipe's computer: the one named, or that of a named code, or this machine."""
    return load_codes(
        load_computer(recipe.computer) if recipe.computer or not recipe.codes else None, roles, recipe.codes
    )


def _with_spin(crystal: Crystal, recipe: Recipe) -> tuple[Crystal, SpinType]:
    magnetic = crystal.moments is not None and crystal.moments.any()
    if recipe.spin == 'none' and recipe.moments:
        raise InputError('Moments need spin. Leave out --spin none or --moments.')
    if recipe.spin == 'none' or not (magnetic or recipe.moments):
        crystal = replace(crystal, moments=None)
    if recipe.spin:
        try:
            return crystal, SpinType(recipe.spin.replace('-', '_'))
        except ValueError:
            raise InputError(
                f'There is no spin {recipe.spin!r}. Use none, collinear, non-collinear or spin-orbit.'
            ) from None
    if crystal.moments is None or not magnetic:
        return replace(crystal, moments=None), SpinType.NONE
    spin = SpinType.NON_COLLINEAR if along_common_axis(crystal.moments) is None else SpinType.COLLINEAR
    name = spin.value.replace('_', '-')
    return crystal.noting(f'The atoms have moments, so the run has {name} spin. --spin changes that.'), spin


def _moments_by_kind(crystal: Crystal, spin: SpinType) -> dict[str, Any] | None:
    if crystal.moments is None:
        return None
    if spin is not SpinType.COLLINEAR:
        return dict(zip(crystal.kinds, map(tuple, crystal.moments.tolist()), strict=True))
    if (sizes := along_common_axis(crystal.moments)) is None:
        raise InputError('The moments do not lie along one axis. Pass --spin non-collinear or spin-orbit.')
    return dict(zip(crystal.kinds, sizes.tolist(), strict=True))
