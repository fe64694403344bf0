"""pw.x's save folder: `data-file-schema.xml`, and the wavefunctions as `wfcN.dat` or `wfcN.hdf5`."""

import struct
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from aiida_scdm.arrays import ComplexArray, IntArray, RealArray
from aiida_scdm.bloch.atomic_functions import PseudoCrystal
from aiida_scdm.bloch.plane_waves import PlaneWaves
from aiida_scdm.crystal.symmetry import Operation
from aiida_scdm.errors import InputError
from aiida_scdm.formats.upf import read_upf
from aiida_scdm.units import BOHR, RYDBERG

# Of the first three Fortran records: gamma_only, and the numbers of plane waves, spinor components and bands
_HEADER = struct.Struct('=36x i 20x 3i 88x')


@dataclass(frozen=True)
class PwSave:
    folder: Path
    crystal: PseudoCrystal
    kpoints: RealArray  # fractional
    energies: RealArray  # (num_channels, num_kpoints, num_bands)
    num_electrons: float
    num_spinor: int
    operations: list[Operation]
    time_reversal: bool
    is_hybrid: bool
    grid: tuple[int, ...]  # the FFT grid of the wavefunctions

    def states(self, channel: int, index: int, bands: slice = slice(None)) -> PlaneWaves:
        name = f'wfc{("up", "dw")[channel] if len(self.energies) == 2 else ""}{index + 1}'
        for suffix, read in (('.dat', _read_records), ('.hdf5', _read_hdf5)):
            with suppress(FileNotFoundError):
                miller, coefficients, half_sphere = read(self.folder / (name + suffix), bands)
                break
        else:
            raise InputError(f'{self.folder} has no {name}.dat or {name}.hdf5. Run pw.x again, and keep its folder.')
        coefficients = coefficients.reshape(-1, self.num_spinor, len(miller))
        if half_sphere:
            others = miller.any(axis=1)
            miller = np.concatenate([miller, -miller[others]])
            coefficients = np.concatenate([coefficients, coefficients[..., others].conj()], axis=2)
        return PlaneWaves(self.kpoints[index], miller.astype(int), coefficients)


def read_pw_save(folder: Path) -> PwSave:
    try:
        root = ElementTree.parse(folder / 'data-file-schema.xml').getroot()
    except (OSError, ElementTree.ParseError) as error:
        raise InputError(f'{folder} is not a complete save folder ({error}). Run pw.x again, and keep it.') from error
    output = _child(root, 'output')
    crystal = _read_crystal(output, folder)
    bands = _child(output, 'band_structure')
    num_channels, num_spinor = (1 + _flag(bands, name) for name in ('lsda', 'noncolin'))
    alat = float(_child(output, 'atomic_structure').attrib['alat']) * BOHR
    energies = 2 * RYDBERG * _rows(bands, 'ks_energies/eigenvalues')
    magnetic = num_spinor == 2 and _flag(output, 'magnetization/do_magnetization')
    operations = [
        Operation.create(
            np.rint(_rows(symmetry, 'rotation')).astype(int).reshape(3, 3),
            -_rows(symmetry, 'fractional_translation')[0],
            reverses,
            crystal.cell,
            num_spinor,
        )
        for symmetry in output.iterfind('symmetries/symmetry')
        if (info := _child(symmetry, 'info')).text == 'crystal_symmetry'
        # With collinear spin, such an operation would swap the channels.
        and (not (reverses := info.get('time_reversal') == 'true') or magnetic)
    ]
    return PwSave(
        folder=folder,
        crystal=crystal,
        kpoints=_rows(bands, 'ks_energies/k_point') @ crystal.cell.T / alat,
        energies=energies.reshape(len(energies), num_channels, -1).swapaxes(0, 1),
        num_electrons=float(_rows(bands, 'nelec')[0, 0]),
        num_spinor=num_spinor,
        operations=operations,
        time_reversal=not magnetic,
        is_hybrid=output.find('dft/hybrid') is not None,
        grid=tuple(int(_child(output, 'basis_set/fft_smooth').attrib[f'nr{axis}']) for axis in (1, 2, 3)),
    )


def _read_crystal(output: ElementTree.Element, folder: Path) -> PseudoCrystal:
    cell = BOHR * _rows(output, 'atomic_structure/cell/*')
    species = output.findall('atomic_species/species')
    names = [kind.get('name') for kind in species]
    atoms = 'atomic_structure/atomic_positions/atom'
    return PseudoCrystal(
        cell=cell,
        positions=BOHR * _rows(output, atoms) @ np.linalg.inv(cell),
        species=np.array([names.index(atom.get('name')) for atom in output.iterfind(atoms)]),
        pseudos=[read_upf(folder / kind.findtext('pseudo_file', '').strip()) for kind in species],
        largest_wavenumber=float(np.sqrt(2 * _rows(output, 'basis_set/ecutwfc')[0, 0]) / BOHR),
    )


def _child(parent: ElementTree.Element, path: str) -> ElementTree.Element:
    if (child := parent.find(path)) is None:
        raise InputError(f"pw.x's data-file-schema.xml has no <{path}>. Let pw.x finish, and use version 6.6 or later.")
    return child


def _flag(parent: ElementTree.Element, path: str) -> bool:
    return parent.findtext(path, '').strip() == 'true'


def _rows(parent: ElementTree.Element, path: str) -> RealArray:
    _child(parent, path)
    return np.array([(element.text or '').split() for element in parent.iterfind(path)], dtype=float)


def _read_records(path: Path, bands: slice) -> tuple[IntArray, ComplexArray, bool]:
    content = path.read_bytes()
    if len(content) > _HEADER.size:
        half_sphere, num_waves, num_spinor, num_bands = _HEADER.unpack_from(content)
        start, length = _HEADER.size + 12 * num_waves + 4, num_spinor * num_waves
        # Each band is a record between two markers of four bytes.
        if len(content) == start + num_bands * (16 * length + 8):
            miller = np.frombuffer(content, 'i4', 3 * num_waves, _HEADER.size).reshape(-1, 3)
            values: ComplexArray = np.ndarray((num_bands, length), complex, content, start + 4, (16 * length + 8, 16))
            return miller, values[bands].copy(), bool(half_sphere)
    raise InputError(f'{path} is cut short or damaged. Check the free disk space, and run pw.x again.')


def _read_hdf5(path: Path, bands: slice) -> tuple[IntArray, ComplexArray, bool]:
    """Read the layout of `write_wfc` in Quantum ESPRESSO's Modules/io_base.f90."""
    import h5py

    try:
        with h5py.File(path, 'r') as file:
            miller = file['MillerIndices'][: int(np.ravel(file.attrs['igwx'])[0])]
            return miller, file['evc'][bands].view(complex), 'TRUE' in str(file.attrs['gamma_only']).upper()
    except FileNotFoundError:
        raise
    except (OSError, KeyError) as error:
        raise InputError(f'{path} is cut short or damaged ({error}). Run pw.x again.') from error
