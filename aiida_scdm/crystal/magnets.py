"""Which crystals may be magnets, by their elements and their density of states."""

from collections.abc import Sequence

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


def can_carry_moment(symbols: Sequence[str]) -> bool:
    """Say whether any of these elements has a d or f shell that may be partly filled."""
    return any(symbol in _STRONG or symbol in _STONER for symbol in symbols)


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
