"""Which crystals may be magnets, by their elements and their density of states."""

from collections.abc import Sequence

import numpy as np

from aiida_scdm.arrays import RealArray

_F_SHELL = ('Ce', 'Pr', 'Nd', 'Pm', 'Sm', 'Eu', 'Gd', 'Tb', 'Dy', 'Ho', 'Er', 'Tm', 'U', 'Np', 'Pu', 'Am', 'Cm')
# These carry a moment in most of their metallic compounds.
_STRONG = ('Cr', 'Mn', 'Fe', 'Co', *_F_SHELL)
# These do where the density of states is high. Each has its Stoner parameter in eV, rounded for its row of the table.
_STONER = {
    'Ni': 1.0,
    **dict.fromkeys(('Ti', 'V', 'Cu', 'Yb'), 0.7),
    **dict.fromkeys(('Nb', 'Mo', 'Tc', 'Ru', 'Rh', 'Pd', 'Ta', 'W', 'Re', 'Os', 'Ir'), 0.6),
}
# Their moments often oppose each other, and can vanish from a start at which all are parallel.
_ANTIFERROMAGNETIC = ('Cr', 'Mn')
_CLOSED_SHELL_GAP = 0.3  # eV. A smaller gap without spin does not show that the shells are closed.
# eV. The narrow Gaussian resolves a peak at the Fermi energy, and the wide one sees flat bands across a small gap.
_DOS_WIDTHS = (0.15, 0.4)


def can_carry_moment(symbols: Sequence[str]) -> bool:
    """Say whether any of these elements has a d or f shell that may be partly filled."""
    return any(symbol in _STRONG or symbol in _STONER for symbol in symbols)


def is_likely_magnet(symbols: Sequence[str]) -> bool:
    """Say whether any of these elements carries a moment in most of its compounds."""
    return any(symbol in _STRONG for symbol in symbols)


def stoner_product(symbols: Sequence[str], energies: RealArray, weights: RealArray, fermi_energy: float) -> float:
    """Return a generous estimate of I N, above 1 of which a crystal without moments is unstable against them.

    `energies` are the bands without spin, as (k-point, band) in eV, and `weights` are those of the k-points. Each
    element is given the whole density of states in turn.
    """
    shares = weights[:, None] / weights.sum()
    of_one_spin = max(
        (shares * np.exp(-(((energies - fermi_energy) / width) ** 2))).sum() / (width * np.sqrt(np.pi))
        for width in _DOS_WIDTHS
    )
    per_atom = [_STONER[symbol] / symbols.count(symbol) for symbol in symbols if symbol in _STONER]
    return float(of_one_spin * max(per_atom, default=0))


def magnet_warning(symbols: Sequence[str], gap: float | None, dos: float | None, was_tried: bool) -> str | None:
    """Return a warning if a crystal that ran without moments is likely a magnet.

    `dos` is the density of states at the Fermi energy, for each eV and cell. It and the `gap` are None where they are
    unknown. `was_tried` says that parallel moments were tried, and vanished.
    """
    if gap is not None and gap > _CLOSED_SHELL_GAP:
        return None
    if was_tried:
        names = _present(symbols, _ANTIFERROMAGNETIC)
        if not names:
            return None
        return f'Parallel moments vanished, but those of {names} may oppose each other. Try such --moments.'
    names = _present(symbols, _STRONG)
    if not names and _meets_stoner_criterion(symbols, dos):
        names = _present(symbols, list(_STONER))
    if not names:
        return None
    return f'This crystal ran without moments, and its {names} is likely magnetic. Use --spin auto, or give --moments.'


def _meets_stoner_criterion(symbols: Sequence[str], dos: float | None) -> bool:
    """Test I N > 1, where N is for one spin and one of the atoms that can carry a moment."""
    parameters = [_STONER[symbol] for symbol in symbols if symbol in _STONER]
    if not parameters or dos is None:
        return False
    return max(parameters) * dos / (2 * len(parameters)) > 1


def _present(symbols: Sequence[str], elements: Sequence[str]) -> str:
    return ' or '.join(element for element in elements if element in symbols)
