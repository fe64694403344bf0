"""The band edges, the gaps and the masses, and whether the crystal is a metal.

The model finds the edges. The referee, where there is one, then gives their energies, and the difference between the
two is the error.
"""

from functools import cached_property
from typing import Any

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.properties.electrons import Electrons, Findings, Referee, merge_channels
from aiida_scdm.properties.extrema import Height, find_valleys
from aiida_scdm.properties.masses import Curvature, Masses, effective_masses, fit_curvature
from aiida_scdm.properties.zone import MeshBands, mesh_bands, scaled_mesh

_MESH_SCALE = 1.5
_SEMIMETAL_OVERLAP = 0.3  # eV. Bands that overlap by more make a metal.
_SEARCH_ERROR = 1e-4  # eV
_TOUCHING = 1e-3  # eV. No smaller gap is believed, even of a model without an error.
_UNMEASURED_ERROR = 0.02  # eV, taken for a model whose error is unknown when it must be told from a semimetal
_DEGENERATE = 0.004  # eV; a model that is not exactly symmetric splits a level by less


class Extremum:
    """The minimum over the zone of a sum or difference of `num_energies` bands.

    The model finds it at once. The referee is asked only when `kpoint`, `value` or `error` is.
    """

    def __init__(self, electrons: Electrons, bands: MeshBands, height: Height, num_energies: int = 1) -> None:
        self.height = height
        self._electrons = electrons
        self._num_energies = num_energies
        valleys = find_valleys(electrons, bands, height)
        self.of_model = valleys[0].height
        margin = 0.0
        if electrons.error and electrons.referee:
            margin = 2 * electrons.error.largest
        self.rivals = np.array([valley.kpoint for valley in valleys if valley.height <= self.of_model + margin])

    @cached_property
    def kpoint(self) -> RealArray:
        """Where it is. Of valleys that the referee cannot tell apart, the model's lowest is taken."""
        heights = self.height(self._judge.bands(self.rivals))
        return self.rivals[np.argmax(heights <= heights.min() + _SEARCH_ERROR)]

    @cached_property
    def bands(self) -> RealArray:
        """All bands there."""
        return self._judge.bands(self.kpoint[None])[0]

    @property
    def value(self) -> float:
        """The minimum in eV."""
        return float(self.height(self.bands))

    @property
    def error(self) -> float | None:
        """Its error, where that is known."""
        band_error = self._judge.error
        if band_error is None:
            return None
        return abs(self.value - self.of_model) + self._num_energies * band_error.largest + _SEARCH_ERROR

    @property
    def doubt(self) -> float:
        """The error, with a cautious stand-in where it is unknown."""
        if self.error is None:
            return _UNMEASURED_ERROR
        return self.error

    @property
    def _judge(self) -> Electrons | Referee:
        return self._electrons.referee or self._electrons


class _Edge(Extremum):
    """The top of the last filled band, or the bottom of the first empty one."""

    def __init__(self, electrons: Electrons, bands: MeshBands, band: int) -> None:
        self.sign = 1
        self.key = 'conduction_minimum'
        self.carrier = 'electron'
        if band < electrons.num_occupied:
            self.sign = -1
            self.key = 'valence_maximum'
            self.carrier = 'hole'
        super().__init__(electrons, bands, lambda values: self.sign * values[..., band])

    @cached_property
    def likely_curvature(self) -> Curvature:
        """The curvature in the model's lowest valley."""
        return self._fit(self.rivals[0])

    def report(self, with_masses: bool) -> Findings:
        """Return the edge, and its masses if they are wanted."""
        findings = Findings()
        description: dict[str, Any] = {
            'energy': self.sign * self.value,
            'kpoint': (self.kpoint + 0.0).tolist(),
            'degeneracy': self._degeneracy(self.bands),
        }
        findings.values[self.key] = description
        findings.errors[self.key] = {'energy': self.error}
        if not with_masses:
            return findings

        fit = self.likely_curvature
        if not np.array_equal(self.kpoint, self.rivals[0]):
            fit = self._fit(self.kpoint)
        masses = effective_masses(self._electrons, fit, self.height)
        if masses is None:
            findings.notes[f'{self.carrier}_masses'] = 'The band is flat in some direction at its edge.'
            return findings
        description['warped'] = masses.warped
        _add_masses(findings, self.carrier, masses)
        return findings

    def _fit(self, kpoint: RealArray) -> Curvature:
        degeneracy = self._degeneracy(self._electrons.bands(kpoint[None])[0])
        return fit_curvature(self._electrons, kpoint, self.height, degeneracy > 1)

    def _degeneracy(self, bands: RealArray) -> int:
        return int(np.count_nonzero(np.abs(self.sign * bands - self.height(bands)) < _DEGENERATE))


def band_edges(electrons: Electrons, known: Findings) -> Findings:
    """Return the character of the crystal, its gaps, and each band edge that the model holds, with its masses."""
    bands = search_mesh(electrons)
    energies = merge_channels(bands.energies)
    last = int(np.ceil(electrons.num_occupied)) - 1
    lacks_valence = Findings(notes={'gap': 'The model does not hold the highest occupied states.'})
    if not 0 <= last < energies.shape[1]:
        return lacks_valence
    if energies[:, last].min() >= electrons.complete_up_to or energies[:, last].max() <= electrons.complete_from:
        return lacks_valence

    filled = electrons.num_filled
    has_conduction = last + 1 < energies.shape[1] and energies[:, last + 1].min() < electrons.complete_up_to
    if filled is None or (has_conduction and _overlap(energies, filled, electrons) > _SEMIMETAL_OVERLAP):
        return Findings({'character': 'metal', 'gap': 0.0}, {'gap': 0.0})
    top = _Edge(electrons, bands, last)
    if -top.of_model >= electrons.complete_up_to:
        return lacks_valence
    disperses = bool(electrons.periodic.any())
    if not has_conduction:
        _ask_referee_once(electrons, [top], disperses)
        findings = top.report(disperses)
        findings.notes['gap'] = 'The model has no conduction bands.'
        return findings

    bottom = _Edge(electrons, bands, filled)
    direct = smallest_direct_gap(electrons, bands, filled)
    _ask_referee_once(electrons, [top, bottom, direct], disperses and top.of_model + bottom.of_model > _TOUCHING)
    findings = _gaps(top, bottom, direct)
    for edge in (top, bottom):
        findings.update(edge.report(disperses and findings.values['character'] == 'insulator'))
    return findings


def search_mesh(electrons: Electrons) -> MeshBands:
    """Return the bands on the mesh from which the searches start."""
    return mesh_bands(electrons, scaled_mesh(electrons.mesh, _MESH_SCALE))


def smallest_direct_gap(electrons: Electrons, bands: MeshBands, filled: int) -> Extremum:
    """Return where the first empty band comes nearest to the last filled one."""
    return Extremum(electrons, bands, lambda values: values[..., filled] - values[..., filled - 1], num_energies=2)


def _ask_referee_once(electrons: Electrons, extrema: list[Extremum], with_masses: bool) -> None:
    """Have the referee compute, in one call, all points that are likely to be asked of it."""
    if not electrons.referee:
        return
    points = [extremum.rivals for extremum in extrema]
    if with_masses:
        points += [edge.likely_curvature.stencil.kpoints for edge in extrema if isinstance(edge, _Edge)]
    electrons.referee.bands(np.concatenate(points))


def _gaps(top: Extremum, bottom: Extremum, direct: Extremum) -> Findings:
    findings = Findings()
    gap = bottom.value + top.value
    doubt = top.doubt + bottom.doubt
    error = None
    if top.error is not None:
        error = doubt
    touching = direct.value <= max(direct.doubt, _TOUCHING)
    if touching or gap <= max(doubt, _TOUCHING):
        findings.values['character'] = 'semimetal'
        findings.add('gap', 0.0, _widened(error, gap))
        if gap > _TOUCHING:
            findings.notes['gap'] = (
                f'The model has a gap of {gap:.3f} eV, which is within its error. So the crystal may be an insulator. '
                'A smaller tolerance or a finer mesh would decide.'
            )
    else:
        findings.values['character'] = 'insulator'
        findings.add('gap', gap, error)
    if touching:
        findings.add('direct_gap', 0.0, _widened(direct.error, direct.value))
    else:
        findings.add('direct_gap', max(direct.value, gap), direct.error)
    return findings


def _overlap(energies: RealArray, filled: int, electrons: Electrons) -> float:
    """Return by how much the filled and the empty bands overlap, as far as the model holds them."""
    return float(min(energies[:, filled - 1].max(), electrons.complete_up_to) - energies[:, filled].min())


def _widened(error: float | None, gap: float) -> float | None:
    """Return the error of a gap that is given as zero, since it could not be told from that."""
    if error is None:
        return None
    return error + max(gap, 0)


def _add_masses(findings: Findings, carrier: str, masses: Masses) -> None:
    findings.add(f'{carrier}_masses', masses.principal, masses.errors)
    conductivity_mass = 1 / np.mean(1 / masses.principal)
    error = None
    if masses.errors is not None:
        error = conductivity_mass**2 * np.mean(masses.errors / masses.principal**2)
    findings.add(f'{carrier}_mass', conductivity_mass, error)
    if masses.warped:
        lightest, heaviest = masses.extremes
        findings.notes[f'{carrier}_masses'] = (
            f'The edge is warped: the mass of its outermost band goes from {lightest:.3g} to {heaviest:.3g} with the '
            'direction. The masses are those of the tensor that fits it best.'
        )
