"""The papers to cite for the methods that a run used."""

from aiida_scdm.methods import LOCALIZERS, PROJECTABILITY_PAPER, STARTS

QUANTUM_ESPRESSO_PAPER = 'Quantum ESPRESSO: Giannozzi et al., J. Phys.: Condens. Matter 29, 465901 (2017)'
AIIDA_PAPER = 'AiiDA: Huber et al., Sci. Data 7, 300 (2020)'
TRANSFORM_PAPER = (
    'Eigenvalue transform and HT: Wu, Li, Wu, Lin, Hu & Yang, npj Comput. Mater. (2025), doi:10.1038/s41524-025-01684-5'
)
FIT_PAPER = (
    'Window fit and band distance: Vitale, Pizzi, Marrazzo, Yates, Marzari & Mostofi, npj Comput. Mater. 6, 66 (2020)'
)


def method_citations(method: str, localizer: str | None, by_projectability: bool) -> list[str]:
    """Return the papers for a start and a localizer, each once."""
    papers = []
    if method in STARTS:
        papers.append(STARTS[method].citation)
    if localizer in LOCALIZERS:
        papers.append(LOCALIZERS[localizer].citation)
    if by_projectability:
        papers.append(PROJECTABILITY_PAPER)
    return [paper for paper in dict.fromkeys(papers) if paper]
