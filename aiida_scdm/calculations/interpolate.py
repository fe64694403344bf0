"""The calculation function from a gauge to models, bands and their errors against HT."""

from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_scdm.calculations.failures import reports_failures
from aiida_scdm.data.bands import bands_data
from aiida_scdm.data.bloch import BlochData
from aiida_scdm.data.gauge import GaugeData
from aiida_scdm.data.tight_binding import OUTPUT_KINDS, TightBindingData
from aiida_scdm.pipeline import interpolation
from aiida_scdm.selection.attempts import Attempt
from aiida_scdm.settings import Settings


@calcfunction
@reports_failures
def interpolate(
    bloch: BlochData, gauge: GaugeData, attempt: orm.Dict, kpoints: orm.KpointsData, parameters: orm.Dict
) -> Any:
    """Build H(R) and f(H)(R), give their bands, and measure them against HT on `kpoints` and across the zone."""
    states = bloch.get_record()
    functions = gauge.get_record()
    settings = Settings(**parameters.get_dict())
    chosen = Attempt.from_dict(attempt.get_dict())
    result = interpolation.interpolate(states, functions, chosen, kpoints.get_kpoints(), settings)

    outputs: dict[str, orm.Data] = {'errors': orm.Dict(result.errors)}
    for output, kind in OUTPUT_KINDS.items():
        outputs[output] = TightBindingData.from_models(result.models[kind], states.cell, functions.centres)
        outputs[kind] = bands_data(kpoints, result.bands[kind])
    return outputs
