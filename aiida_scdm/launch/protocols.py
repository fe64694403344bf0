"""Move an earlier run to another protocol, without undoing what its user set for pw.x."""

from functools import cache
from typing import Any

from aiida_quantumespresso.workflows.protocols.utils import recursive_merge

Keyword = tuple[str, str, str]  # the step, pw.x's namelist, and the name in it
_EARLIER_SCF_THRESHOLD = 1e-9  # Ry an atom
_EARLIER_NSCF_THRESHOLD = 1e-8  # Ry


def protocol_overrides(workchain: Any, old: Any, protocol: str) -> dict[str, Any]:
    """Return the overrides that give the builder `old` the settings and the thresholds of a protocol."""
    overrides = {'parameters': workchain.get_protocol_inputs(protocol)['parameters']}
    by_protocol = _telling_keywords(workchain, old)
    for keyword, value in by_protocol[protocol].items():
        of_protocols = [values[keyword] for values in by_protocol.values()]
        came_from_protocol = _value(old, keyword) in [*of_protocols, *_earlier_values(keyword, old)]
        if came_from_protocol and value is not None:
            step, namelist, name = keyword
            overrides = recursive_merge(overrides, {step: {'pw': {'parameters': {namelist: {name: value}}}}})
    return overrides


def earlier_stringency(workchain: Any, old: Any) -> str:
    """Return the stringency of the cutoffs in the protocol that agrees best with the builder `old`."""
    by_protocol = _telling_keywords(workchain, old)

    default = workchain.get_default_protocol()

    def agreement(protocol: str) -> tuple[int, bool]:
        same = sum(_value(old, keyword) == value for keyword, value in by_protocol[protocol].items())
        return same, protocol == default

    return _protocols(workchain)[max(by_protocol, key=agreement)]['cutoff_stringency']


def _earlier_values(keyword: Keyword, old: Any) -> list[float]:
    """Return the values that a keyword had in the protocols of version 0.1, and has no longer."""
    if keyword == ('scf', 'ELECTRONS', 'conv_thr'):
        return [len(old.structure.sites) * _EARLIER_SCF_THRESHOLD]
    if keyword == ('nscf', 'ELECTRONS', 'diago_thr_init'):
        return [_EARLIER_NSCF_THRESHOLD]
    return []


def _telling_keywords(workchain: Any, old: Any) -> dict[str, dict[Keyword, Any]]:
    """Return each protocol's values of those keywords of pw.x in which the protocols differ."""
    tables = {
        protocol: _keywords(inputs, len(old.structure.sites)) for protocol, inputs in _protocols(workchain).items()
    }
    every = {keyword for table in tables.values() for keyword in table}
    telling = [keyword for keyword in every if len({table.get(keyword) for table in tables.values()}) > 1]
    return {protocol: {keyword: table.get(keyword) for keyword in telling} for protocol, table in tables.items()}


@cache
def _protocols(workchain: Any) -> dict[str, dict[str, Any]]:
    """Return the inputs of each protocol. AiiDA would parse their file again for each crystal."""
    return {protocol: workchain.get_protocol_inputs(protocol) for protocol in workchain.get_available_protocols()}


def _keywords(inputs: dict[str, Any], num_atoms: int) -> dict[Keyword, Any]:
    table = {('scf', 'ELECTRONS', 'conv_thr'): num_atoms * inputs['scf']['meta_parameters']['conv_thr_per_atom']}
    for step in ('scf', 'nscf'):
        for namelist, values in inputs[step]['pw']['parameters'].items():
            table |= {(step, namelist, name): value for name, value in values.items()}
    return table


def _value(builder: Any, keyword: Keyword) -> Any:
    step, namelist, name = keyword
    parameters = builder[step]['pw'].get('parameters')
    if parameters is None:
        return None
    return parameters.get(namelist, {}).get(name)
