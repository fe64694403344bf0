"""aiida-pseudo's families. One of PseudoDojo's is installed when it is first asked for."""

import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

from aiida import orm
from aiida_pseudo.data.pseudo import UpfData
from aiida_pseudo.groups.family import PseudoDojoConfiguration, PseudoDojoFamily, PseudoPotentialFamily

from aiida_scdm.errors import InputError
from aiida_scdm.launch.profile import exclusive

_REMEDY = 'Pass --pseudos with a folder of UPF files, the files themselves, or a family from `aiida-pseudo list`.'


def load_family(label: str) -> PseudoPotentialFamily:
    """Return the family with this label, and download it first if it is PseudoDojo's."""
    with exclusive('families'):
        family = orm.QueryBuilder().append(PseudoPotentialFamily, filters={'label': label}).first(flat=True)
        if family is not None:
            return family
        for configuration in PseudoDojoFamily.valid_configurations:
            its_label = PseudoDojoFamily.format_configuration_label(configuration)
            if configuration.pseudo_format == 'upf' and its_label == label:
                return _install(configuration, label)
    raise InputError(f'{label!r} is not a file, a folder or an installed family. {_REMEDY}')


def family_member(
    family: PseudoPotentialFamily, element: str, stringency: str
) -> tuple[UpfData, tuple[float, float] | None]:
    """Return the element's pseudopotential and its cutoffs in Ry, at the family's default if it lacks `stringency`."""
    if element not in family.elements:
        raise InputError(f'There is no pseudopotential for {element} in the family {family.label}. {_REMEDY}')
    pseudo = family.get_pseudo(element)
    if not isinstance(pseudo, UpfData):
        raise InputError(f'The family {family.label} is not in the UPF format, which pw.x needs. {_REMEDY}')
    if not hasattr(family, 'get_cutoff_stringencies') or not family.get_cutoff_stringencies():
        return pseudo, None
    if stringency not in family.get_cutoff_stringencies():
        stringency = family.get_default_stringency()
    return pseudo, family.get_recommended_cutoffs(elements=element, stringency=stringency, unit='Ry')


def _install(configuration: PseudoDojoConfiguration, label: str) -> PseudoPotentialFamily:
    """aiida-pseudo's installer alone decides what it can fetch. It prints the cause of a failure, and exits."""
    from aiida_pseudo.cli.install import download_pseudo_dojo, install_pseudo_dojo

    # Its progress must stay out of what a command prints as its result.
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        archives = (Path(folder, 'pseudos.tgz'), Path(folder, 'metadata.tgz'))
        try:
            download_pseudo_dojo(configuration, *archives)
        except SystemExit as error:
            url = PseudoDojoFamily.get_url_archive(label)
            cause = type(error.__context__).__name__
            raise InputError(f'{label} is not installed, and {url} cannot be reached ({cause}). {_REMEDY}') from error
        try:
            family = install_pseudo_dojo(configuration, *archives, UpfData, label, 'Installed by aiida-scdm')
        except (SystemExit, Exception) as error:
            _delete_family(label)
            raise InputError(f'The installation of {label} did not finish. Try again. Or: {_REMEDY}') from error
        except KeyboardInterrupt:
            _delete_family(label)
            raise
    family.set_default_stringency('normal')
    return family


def _delete_family(label: str) -> None:
    """A family without its cutoffs must not stay."""
    for pk in orm.QueryBuilder().append(PseudoDojoFamily, filters={'label': label}, project='id').all(flat=True):
        orm.Group.collection.delete(pk)
