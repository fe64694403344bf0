"""The calculation function that gathers a run's figures, and judges them."""

from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_scdm.arrays import RealArray
from aiida_scdm.bloch.states import BlochStates
from aiida_scdm.citations import run_citations
from aiida_scdm.data.bands import bands_data, channel_energies
from aiida_scdm.data.bloch import BlochData
from aiida_scdm.data.gauge import GaugeData
from aiida_scdm.ht.referee import NUM_PROBES, trust_ht
from aiida_scdm.model.distance import REACH, band_distance
from aiida_scdm.records.version import FORMAT_VERSION
from aiida_scdm.selection.accuracy import ALLOWANCES, model_distance
from aiida_scdm.selection.attempts import Attempt
from aiida_scdm.settings import Settings

_MODEL_KEYS = ('num_wann', 'mu', 'sigma', 'spread', 'spreads', 'centres')


@calcfunction
def summarize(
    structure: orm.StructureData,
    parameters: orm.Dict,
    bloch: BlochData,
    kpoints: orm.KpointsData,
    history: orm.Dict,
    reference: orm.BandsData | None = None,
    **model: Any,
) -> Any:
    """Give the summary, the HT bands and the reference bands.

    `model` is empty for HT alone. Else it holds the kept try's `attempt`, `fit`, `gauge`, `errors` and bands.
    """
    settings, states = Settings(**parameters.get_dict()), bloch.get_record()
    summary = _describe(structure, states, settings) | history.get_dict()
    bands: dict[str, RealArray] = {
        kind: channel_energies(model[kind]) for kind in ('wannier', 'tight_binding') if kind in model
    }
    attempt = Attempt.from_dict(model['attempt'].get_dict()) if model else None
    outputs = {}
    if attempt:
        summary |= _describe_model(attempt, model['fit'], model['gauge'], settings, states, structure)
        summary |= {name: value for name, value in model['errors'].get_dict().items() if name != 'excess'}
    if 'composition' in model:
        summary['composition'] = _by_channel(model['composition'].get_list())
    if 'lagrangian_spread' in model:
        summary['lagrangian_spread'] = model['lagrangian_spread'].value
    if states.ht_bands.size:
        ht = trust_ht(states.ht_bands, states.level, settings.tolerance)
        bands['ht'] = ht.bands[:, :-NUM_PROBES]
        outputs['ht'] = bands_data(kpoints, bands['ht'])
        summary['trusted_up_to']['ht'] = ht.limit
        summary['eta']['ht'], summary['eta_max']['ht'] = ht.error
        summary |= {'eta_reference': 'ht', 'ht_error': ht.error.rms, 'eta_estimate': dict(summary['eta'])}
    if reference is not None:
        direct = channel_energies(reference)[..., states.num_excluded :]
        outputs['dft'] = bands_data(kpoints, direct)
        summary['eta_reference'] = 'dft'
        for kind, own in bands.items():
            summary['eta'][kind], summary['eta_max'][kind] = (
                model_distance(own, direct, attempt, states.level)
                if attempt and kind != 'ht'
                else band_distance(own, direct, states.level + REACH)
            )
    _judge(summary, settings, states, kpoints.get_kpoints())
    summary['citations'] = run_citations(settings, summary)
    return {'summary': orm.Dict(summary), **outputs}


def _describe(structure: orm.StructureData, states: BlochStates, settings: Settings) -> dict[str, Any]:
    spin = 'collinear' if len(states.computed_energies) == 2 else 'spinor' if states.num_spinor == 2 else 'none'
    return {
        'format_version': FORMAT_VERSION,
        'formula': structure.get_formula('count'),
        'cell': structure.cell,
        'mesh': list(states.mesh),
        'spin': spin,
        'route': settings.route,
        'num_bands': states.computed_energies.shape[2],
        'num_excluded': states.num_excluded,
        'level': states.level,
        'method': 'ht',
        **dict.fromkeys(_MODEL_KEYS),
        'tolerance': settings.tolerance,
        'eta_reference': None,
        'ht_error': None,
        **{name: {} for name in ('eta', 'eta_max', 'eta_zone', 'eta_estimate', 'trusted_up_to')},
    }


def _describe_model(
    attempt: Attempt,
    fit: orm.Dict,
    gauge: GaugeData,
    settings: Settings,
    states: BlochStates,
    structure: orm.StructureData,
) -> dict[str, Any]:
    functions, windows = gauge.get_record(), attempt.windows
    # pw.x may have run on a turned and shifted copy of the structure.
    fractional = (functions.centres - states.positions[0]) @ np.linalg.inv(states.cell)
    return {
        'num_wann': attempt.num_wann,
        'method': settings.method,
        'localizer': settings.chosen_localizer,
        'window': windows[0].shape,
        'mu': None if attempt.is_isolated else _by_channel([window.mu for window in windows]),
        'sigma': None if attempt.is_isolated else _by_channel([window.sigma for window in windows]),
        'fit': {name: _by_channel(fit[name]) for name in ('mu', 'sigma')},
        'frozen_min': attempt.frozen_min,
        'frozen_max': attempt.frozen_max,
        'spread': float(functions.spreads.sum()),
        'initial_spread': functions.initial_spread,
        'spreads': _by_channel(functions.spreads),
        'centres': _by_channel(fractional @ np.array(structure.cell) + structure.sites[0].position),
        'iterations': functions.iterations,
        'converged': functions.converged,
    }


def _by_channel(values: Any) -> Any:
    return np.asarray(values if len(values) > 1 else values[0]).tolist()


def _judge(summary: dict[str, Any], settings: Settings, states: BlochStates, kpoints: RealArray) -> None:
    """Add `flagged`, and a warning for each reason to doubt the result."""
    misses = []
    for kind in summary['eta']:
        worst = max(summary[name].get(kind, 0) for name in ('eta', 'eta_zone', 'eta_estimate'))
        if worst > (allowed := ALLOWANCES[kind] * settings.tolerance):
            misses.append(f'{kind} by {worst:.1f} meV ({allowed:g} allowed)')
    summary['flagged'] = bool(misses)
    warnings = summary['warnings']
    if misses:
        warnings.append(
            f'The bands miss the tolerance: {", ".join(misses)}. Use a finer mesh, or more bands and functions.'
        )
    if summary['eta_reference'] is None:
        warnings.append('The standard route has no HT, so its error is unknown. Use `validate` to measure it.')
    if summary.get('converged') is False:
        warnings.append('The spread has not converged. Raise `max_steps`.')
    if np.abs(kpoints - np.rint(kpoints))[:, states.divisions == 1].max(initial=0) > 1e-6:
        warnings.append(
            'Some k-points leave the plane of the mesh, which has one point along that axis. The bands are flat '
            'there, and the estimated error cannot see any dispersion.'
        )
