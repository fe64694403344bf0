"""The calculation function from a gauge to models, bands and their errors against HT."""

from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_scdm.calculations.failures import reports_failures
from aiida_scdm.data.bands import bands_data
from aiida_scdm.data.bloch import BlochData
from aiida_scdm.data.gauge import GaugeData
from aiida_scdm.data.tight_binding import TightBindingData
from aiida_scdm.ht.referee import NUM_PROBES, TRUST_FACTOR, probe_points, trust_ht
from aiida_scdm.model.wannier import WannierModel
from aiida_scdm.selection.accuracy import ALLOWANCES, model_distance, model_limit
from aiida_scdm.selection.attempts import Attempt
from aiida_scdm.selection.models import build_models
from aiida_scdm.settings import Settings


@calcfunction
@reports_failures
def interpolate(
    bloch: BlochData, gauge: GaugeData, attempt: orm.Dict, kpoints: orm.KpointsData, parameters: orm.Dict
) -> Any:
    """Build H(R) and f(H)(R), give their bands, and measure them against HT on `kpoints` and across the zone."""
    states, functions = bloch.get_record(), gauge.get_record()
    model, tolerance = Attempt.from_dict(attempt.get_dict()), Settings(**parameters.get_dict()).tolerance
    referee = trust_ht(states.ht_bands, states.level, tolerance).bands if states.ht_bands.size else None
    built = [
        build_models(
            states.energies[channel],
            functions.gauge[channel],
            functions.centres[channel],
            states.cell,
            states.mesh,
            states.level,
            model,
            tolerance,
            None if referee is None else referee[channel, -NUM_PROBES:],
        )
        for channel in range(len(functions.gauge))
    ]
    kinds = {'wannier': [own.wannier for own in built], 'tight_binding': [WannierModel(own.refined) for own in built]}
    points = np.concatenate([kpoints.get_kpoints(), probe_points(states.mesh)])
    outputs: dict[str, Any] = {
        'unrefined_model': TightBindingData.from_models(kinds['wannier'], states.cell, functions.centres),
        'model': TightBindingData.from_models(kinds['tight_binding'], states.cell, functions.centres),
    }
    errors: dict[str, Any] = {'eta': {}, 'eta_max': {}, 'eta_zone': {}, 'trusted_up_to': {}}
    for kind, models in kinds.items():
        bands = np.array([own.bands(points) for own in models])
        outputs[kind] = bands_data(kpoints, bands[:, :-NUM_PROBES])
        threshold = TRUST_FACTOR * ALLOWANCES[kind] * tolerance
        errors['trusted_up_to'][kind] = model_limit(bands, referee, model, states.level, threshold)
        if referee is not None:
            asked, zone = (
                model_distance(bands[:, rows], referee[:, rows], model, states.level)
                for rows in (slice(-NUM_PROBES), slice(-NUM_PROBES, None))
            )
            errors['eta'][kind], errors['eta_max'][kind], errors['eta_zone'][kind] = asked.rms, asked.largest, zone.rms
    # Above 1, the model misses the tolerance.
    errors['excess'] = max(
        (max(errors['eta'][kind], eta) / (ALLOWANCES[kind] * tolerance) for kind, eta in errors['eta_zone'].items()),
        default=0.0,
    )
    return {**outputs, 'errors': orm.Dict(errors)}
