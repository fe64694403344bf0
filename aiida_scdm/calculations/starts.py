"""Calculation functions from the stored Bloch states to a starting gauge."""

from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_scdm.calculations.failures import reports_failures
from aiida_scdm.data.bloch import BlochData
from aiida_scdm.data.gauge import GaugeData
from aiida_scdm.formats.records import GaugeRecord
from aiida_scdm.gauge.attempts import Attempt, list_attempts
from aiida_scdm.gauge.scdm import scdm_gauge, select_columns
from aiida_scdm.gauge.window import fit_projectability
from aiida_scdm.settings import Settings


@calcfunction
@reports_failures
def fit_window(bloch: BlochData, parameters: orm.Dict) -> Any:
    """Fit μ and σ to the projectability, and list the models to try."""
    record = bloch.get_record()
    energies, used = record.computed_energies, record.weights > 0
    fits = [fit_projectability(*own, record.weights) for own in zip(energies, record.projectabilities, strict=True)]
    attempts = list_attempts(energies, record.spectrum, record.num_orbitals, fits, Settings(**parameters.get_dict()))
    return {
        'fit': orm.Dict({'mu': [fit.mu for fit in fits], 'sigma': [fit.sigma for fit in fits]}),
        'projectability': orm.ArrayData(
            {'energies': energies[:, used], 'projectabilities': record.projectabilities[:, used]}
        ),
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
