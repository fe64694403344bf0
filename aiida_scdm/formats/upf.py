"""Pseudopotentials in the UPF format, versions 1 and 2.

Many files are not well-formed XML, so the blocks are found by pattern.
"""

import re
from pathlib import Path

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.bloch.pseudo import Pseudo, Shell
from aiida_scdm.errors import InputError
from aiida_scdm.formats.text import read_text

LARGEST_FILE = 100_000_000
# pw.x integrates orbitals up to this radius, in bohr.
_ORBITAL_RADIUS = 10.0
_Block = tuple[dict[str, str], str]


def read_upf(path: Path) -> Pseudo:
    return parse_upf(read_text(path, LARGEST_FILE), path.name)


def parse_upf(text: str, name: str) -> Pseudo:
    text = re.sub(r'<!--.*?-->', '', text[text.find('</PP_INFO>') + 1 :], flags=re.S)
    try:
        return _version_2(text) if _blocks(text, 'HEADER')[0][0] else _version_1(text)
    except (IndexError, KeyError, ValueError) as error:
        raise InputError(
            f'{name} is not a complete UPF file ({error!r}). Download it again, or convert it with upfconv.x.'
        ) from error


def _blocks(text: str, name: str) -> list[_Block]:
    """Return the attributes and the content of each <PP_name> or <PP_name.1.2>."""
    blocks = []
    for tag in re.finditer(rf'<(PP_{name}(?:\.\d+)*)((?:\s+[\w.]+\s*=\s*(?:"[^"]*"|\'[^\']*\'))*)\s*(/?)>', text):
        attributes = {
            key.lower(): value.strip() for key, _, value in re.findall(r'(\w+)\s*=\s*(["\'])(.*?)\2', tag[2], re.S)
        }
        content = '' if tag[3] else text[tag.end() : text.index(f'</{tag[1]}', tag.end())]
        blocks.append(({**attributes, 'tag': tag[1]} if attributes or '.' in tag[1] else {}, content))
    return blocks


def _numbers(text: str) -> RealArray:
    # Fortran drops the E of a three-digit exponent.
    text = text.upper().replace('D', 'E').replace(',', ' ')
    try:
        return np.array(text.split(), dtype=float)
    except ValueError:
        return np.array(re.sub(r'(?<=\d)(?=-\d{3}\b)', 'E', text).split(), dtype=float)


def _array(text: str, name: str) -> RealArray:
    return _numbers(_blocks(text, name)[0][1])


def _is_true(value: str) -> bool:
    return value.upper().lstrip('.').startswith('T')


def _version_2(text: str) -> Pseudo:
    header = _blocks(text, 'HEADER')[0][0]
    radii = _array(text, 'R')
    orbital_j = [float(_numbers(tag['jchi'])[0]) for tag, _ in _blocks(text, 'RELWFC')]
    projector_j = [float(_numbers(tag['jjj'])[0]) for tag, _ in _blocks(text, 'RELBETA')]
    orbitals = [
        Shell(int(tag['l']), _numbers(content), orbital_j[index] if orbital_j else None, tag.get('label', ''))
        for index, (tag, content) in enumerate(_blocks(text, 'CHI'))
        if _numbers(tag.get('occupation', '0'))[0] >= 0
    ]
    betas = _blocks(text, 'BETA')[: int(header['number_of_proj'])]
    reach = max((int(tag.get('cutoff_radius_index', 0)) or len(radii) for tag, _ in betas), default=0)
    augmented = _is_true(header.get('is_ultrasoft', 'F')) or _is_true(header.get('is_paw', 'F'))
    if augmented:
        reach = max(reach, int(_blocks(text, 'AUGMENTATION')[0][0].get('cutoff_r_index', 0)))
    projectors = [
        Shell(int(tag['angular_momentum']), _numbers(content)[:reach], projector_j[index] if projector_j else None)
        for index, (tag, content) in enumerate(betas)
    ]
    count = len(projectors)
    couplings = _array(text, 'DIJ')[: count**2].reshape(count, count) if count else np.zeros((0, 0))
    charges = _charges_2(text, projectors, radii[:reach]) if augmented else None
    return _assemble(text, header['element'], header['z_valence'], orbitals, projectors, couplings, charges)


def _charges_2(text: str, projectors: list[Shell], radii: RealArray) -> RealArray:
    header, content = _blocks(text, 'AUGMENTATION')[0]
    charges = _empty_charges(projectors, len(radii))
    for tag, values in _blocks(content, 'QIJL?'):
        i, j, *order = (int(number) for number in tag['tag'].split('.')[1:])
        if values.strip():
            orders = order or slice(None)
            charges[orders, i - 1, j - 1] = charges[orders, j - 1, i - 1] = _numbers(values)[: len(radii)]
    if int(header.get('nqf', 0)) and not _is_true(header['q_with_l']):
        inner = _array(content, 'RINNER')
        series = _array(content, 'QFCOEF').reshape(len(projectors), len(projectors), len(inner), -1)
        _pseudize(charges, radii, inner, series)
    return charges


def _version_1(text: str) -> Pseudo:
    header = [line.split() for line in _blocks(text, 'HEADER')[0][1].strip().splitlines()]
    radii, num_orbitals, count = _array(text, 'R'), int(header[10][0]), int(header[10][1])
    momenta = [line.split() for _, content in _blocks(text, 'ADDINFO') for line in content.strip().splitlines()]
    momenta = momenta if any(float(row[3]) for row in momenta[:num_orbitals]) else []
    orbitals = []
    if num_orbitals:
        parts = re.split(r'^(.*)Wavefunction.*$', _blocks(text, 'PSWFC')[0][1], flags=re.M | re.I)[1:]
        for index, (title, values) in enumerate(zip(parts[::2], parts[1::2], strict=True)):
            *label, degree, occupation = title.split()
            if float(occupation) >= 0:
                total = float(momenta[index][3]) if momenta else None
                orbitals.append(Shell(int(degree), _numbers(values), total, ''.join(label)))
    betas = [content.strip().split('\n', 2) for _, content in _blocks(text, 'BETA')]
    reach = max((int(size.split()[0]) for _, size, _ in betas), default=0)
    projectors = []
    for index, (title, size, values) in enumerate(betas):
        own = _numbers(' '.join(values.split()[: int(size.split()[0])]))
        total = float(momenta[num_orbitals + index][1]) if momenta else None
        projectors.append(Shell(int(title.split()[1]), np.pad(own, (0, reach - len(own))), total))
    couplings = np.zeros((count, count))
    for line in _blocks(text, 'DIJ')[0][1].strip().splitlines()[1:] if count else []:
        i, j, value = _numbers(' '.join(line.split()[:3]))
        couplings[int(i) - 1, int(j) - 1] = couplings[int(j) - 1, int(i) - 1] = value
    charges = _charges_1(text, projectors, radii[:reach]) if header[2][0].upper() == 'US' else None
    return _assemble(text, header[1][0], header[5][0], orbitals, projectors, couplings, charges)


def _charges_1(text: str, projectors: list[Shell], radii: RealArray) -> RealArray:
    content = _blocks(text, 'QIJ')[0][1]
    charges = _empty_charges(projectors, len(radii))
    pairs = []
    for pair in re.finditer(r'^\s*(\d+)\s+(\d+)\s+\d+\s+i\s+j.*\n.*\n([^<i]*)\n', content, re.M):
        i, j = int(pair[1]) - 1, int(pair[2]) - 1
        charges[:, i, j] = charges[:, j, i] = _numbers(pair[3])[: len(radii)]
        pairs.append((i, j))
    if len(pairs) != len(projectors) * (len(projectors) + 1) // 2:
        raise ValueError('augmentation charges are missing')
    if int(content.split()[0]):
        inner = _array(content, 'RINNER')[1::2]
        series = np.zeros((len(projectors), len(projectors), len(inner), int(content.split()[0])))
        for (i, j), (_, values) in zip(pairs, _blocks(content, 'QFCOEF'), strict=True):
            series[i, j] = series[j, i] = _numbers(values).reshape(len(inner), -1)
        _pseudize(charges, radii, inner, series)
    return charges


def _empty_charges(projectors: list[Shell], num_points: int) -> RealArray:
    return np.zeros((2 * max(shell.degree for shell in projectors) + 1, len(projectors), len(projectors), num_points))


def _pseudize(charges: RealArray, radii: RealArray, inner: RealArray, series: RealArray) -> None:
    """Inside `inner[L]`, Vanderbilt's charges are r^(L+2) times a series in r², with the axes (i, j, L, term)."""
    # Some files fill only one triangle.
    series = np.where(series == 0, series.swapaxes(0, 1), series)
    for order, radius in enumerate(inner[: len(charges)]):
        near = radii < radius
        powers = radii[near] ** (order + 2 + 2 * np.arange(series.shape[-1])[:, None])
        charges[order][..., near] = series[:, :, order] @ powers


def _assemble(
    text: str,
    element: str,
    valence: str,
    orbitals: list[Shell],
    projectors: list[Shell],
    couplings: RealArray,
    charges: RealArray | None,
) -> Pseudo:
    radii = _array(text, 'R')
    reach = min(int(np.searchsorted(radii, _ORBITAL_RADIUS, side='right')) + 1, len(radii))
    if any(shell.degree > 3 for shell in orbitals + (projectors if charges is not None else [])):
        raise ValueError('a function with l above 3')
    local, core = (''.join(content for _, content in _blocks(text, name)).strip() for name in ('LOCAL', 'NLCC'))
    charge = float(_numbers(valence)[0])
    return Pseudo(
        element=element.capitalize(),
        valence=charge,
        radii=radii,
        steps=_array(text, 'RAB'),
        orbitals=[Shell(s.degree, s.values[:reach], s.total_momentum, s.label) for s in orbitals],
        projectors=projectors,
        couplings=couplings,
        local_potential=_numbers(local) if local else -2 * charge / np.maximum(radii, 1e-6),
        density=_array(text, 'RHOATOM'),
        core_density=_numbers(core) if core else np.zeros(len(radii)),
        augmentation=charges,
    )
