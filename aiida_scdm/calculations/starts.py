"""Calculation functions from the stored Bloch states to a starting gauge."""

from dataclasses import replace
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_scdm.bloch.states import BlochStates
from aiida_scdm.calculations.failures import reports_failures
from aiida_scdm.data.bloch import BlochData
from aiida_scdm.data.gauge import GaugeData
from aiida_scdm.data.record import versioned
from aiida_scdm.errors import InputError
from aiida_scdm.gauge.atomic import projected_gauge
from aiida_scdm.gauge.opf import optimize_projections
from aiida_scdm.gauge.orbitals import Orbitals
from aiida_scdm.gauge.record import GaugeRecord
from aiida_scdm.gauge.scdm import scdm_gauge, select_columns
from aiida_scdm.gauge.two_step import loose_subspace
from aiida_scdm.selection.attempts import Attempt, list_attempts
from aiida_scdm.settings import Settings


@calcfunction
@reports_failures
def fit_window(bloch: BlochData, parameters: orm.Dict) -> Any:
    """Fit μ and σ to the projectability, and list the models to try."""
    record = bloch.get_record()
    energies, used = record.computed_energies, record.weights > 0
    fits = record.fit_projectabilities()
    attempts = list_attempts(energies, record.spectrum, record.num_orbitals, fits, Settings(**parameters.get_dict()))
    states = {'energies': energies[:, used], 'projectabilities': record.projectabilities[:, used]}
    return {
        'fit': orm.Dict({'mu': [fit.mu for fit in fits], 'sigma': [fit.sigma for fit in fits]}),
        'projectability': versioned(orm.ArrayData(states)),
        **{f'attempt_{number}': orm.Dict(attempt.as_dict()) for number, attempt in enumerate(attempts, 1)},
    }


@calcfunction
@reports_failures
def scdm(bloch: BlochData, attempt: orm.Dict) -> Any:
    """Select columns among the stored candidates, and orthonormalize them."""
    record, model = bloch.get_record(), Attempt.from_dict(attempt.get_dict())
    gauges = []
    for window, energies, candidates in zip(model.windows, record.energies, record.columns, strict=True):
        weights, columns = (
            window.weights(energies[:, : model.num_bands]),
            record.on_mesh(candidates[:, : model.num_bands]),
        )
        gauges.append(scdm_gauge(columns[:, :, select_columns(columns[0], weights[0], model.num_wann)], weights))
    return {'gauge': GaugeData.from_record(GaugeRecord(np.array(gauges)))}


@calcfunction
@reports_failures
def atomic(bloch: BlochData, attempt: orm.Dict) -> Any:
    """Project on the atomic orbitals. For fewer functions, take those that the window holds best."""
    record, model = bloch.get_record(), Attempt.from_dict(attempt.get_dict())
    gauges, labels = [], []
    for channel, window in enumerate(model.windows):
        orbitals = _orbitals(record, channel, model)
        orbitals = orbitals.strongest(model.num_wann, window.weights(record.energies[channel, :, : model.num_bands]))
        gauges.append(projected_gauge(orbitals.projections))
        labels.append(list(orbitals.labels))
    return {'gauge': GaugeData.from_record(GaugeRecord(np.array(gauges))), 'composition': orm.List(labels)}


@calcfunction
@reports_failures
def opf(bloch: BlochData, attempt: orm.Dict, parameters: orm.Dict, subspace: GaugeData | None = None) -> Any:
    """Optimize the combinations of atomic orbitals. Entangled bands need a gauge from which to choose a subspace."""
    record, model = bloch.get_record(), Attempt.from_dict(attempt.get_dict())
    penalty = Settings(**parameters.get_dict()).opf_lambda
    results, neighbours, arrays = [], record.neighbours, dict[str, Any]()
    for channel, guess in enumerate(subspace.get_record().gauge if subspace else [None] * len(model.windows)):
        overlaps, orbitals = record.overlaps(channel, model.num_bands), _orbitals(record, channel, model)
        if guess is not None:
            guess = loose_subspace(overlaps, guess, neighbours, model.frozen(record.energies[channel]))
        results.append(
            optimize_projections(
                overlaps, orbitals, neighbours, record.mesh, record.cell, subspace=guess, penalty=penalty
            )
        )
        arrays |= {f'mixing_{channel}': results[-1].mixing, f'labels_{channel}': np.array(results[-1].labels)}
    return {
        'gauge': GaugeData.from_record(GaugeRecord(np.array([result.gauge for result in results]))),
        'mixing': versioned(orm.ArrayData(arrays)),
        'composition': orm.List([result.compositions() for result in results]),
        'lagrangian_spread': orm.Float(sum(result.lagrangian_spread for result in results)),
    }


def _orbitals(record: BlochStates, channel: int, model: Attempt) -> Orbitals:
    """Return the atomic orbitals, less those of the excluded bands."""
    if record.num_orbitals < model.num_wann:
        raise InputError(
            f'{record.num_orbitals} atomic orbitals cannot give {model.num_wann} functions. Ask for fewer, or use SCDM.'
        )
    spins, atoms = (' up', ' down') if record.num_spinor == 2 else ('',), record.orbital_atoms
    orbitals = Orbitals(
        record.on_mesh(record.projections[channel]).conj().astype(complex),
        [f'{label}{spin}' for spin in spins for label in record.orbital_labels],
        np.tile(record.positions[atoms], (len(spins), 1)),
    ).strongest(record.num_orbitals)
    return replace(orbitals, projections=orbitals.projections[:, : model.num_bands])
