"""The papers to cite for the methods that a run used."""

from collections.abc import Mapping
from typing import Any

from aiida_scdm.settings import Settings

_QUANTUM_ESPRESSO = 'Quantum ESPRESSO: Giannozzi et al., J. Phys.: Condens. Matter 29, 465901 (2017)'
_AIIDA = 'AiiDA: Huber et al., Sci. Data 7, 300 (2020)'
_TRANSFORM = 'Eigenvalue transform and HT: Wu et al., "Hamiltonian Transformation for Band Structure Calculations"'
_FIT = 'Window fit and band distance: Vitale et al., "Automated high-throughput Wannierisation" (2020)'
_PROJECTABILITY = 'Atomic projections and projectability: Qiao, Pizzi & Marzari, npj Comput. Mater. 9, 208 (2023)'
_METHODS = {
    'scdm': 'SCDM: Damle & Lin, Multiscale Model. Simul. 16, 1392 (2018)',
    'opf': 'OPF: Mustafa, Coh, Cohen & Louie, Phys. Rev. B 92, 165134 (2015)',
    'atomic': _PROJECTABILITY,
    'variational': 'Variational localization: Damle, Levitt & Lin, Multiscale Model. Simul. 17, 167 (2019)',
    'two-step': 'Disentanglement: Souza, Marzari & Vanderbilt, Phys. Rev. B 65, 035109 (2001)',
    'wannier90': 'Wannier90: Pizzi et al., J. Phys.: Condens. Matter 32, 165902 (2020)',
}


def method_citations(method: str, localizer: str | None, by_projectability: bool) -> list[str]:
    papers = [_METHODS[name] for name in (method, localizer) if name in _METHODS]
    return list(dict.fromkeys([*papers, *[_PROJECTABILITY] * by_projectability]))


def run_citations(settings: Settings, summary: Mapping[str, Any]) -> list[str]:
    papers = method_citations(summary['method'], summary.get('localizer'), settings.frozen_projectability is not None)
    return [*papers, _TRANSFORM, _FIT, _QUANTUM_ESPRESSO, _AIIDA]
