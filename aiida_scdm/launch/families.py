"""aiida-pseudo's families. One of PseudoDojo's is installed when it is first asked for."""

import tempfile
from pathlib import Path

from aiida import orm
from aiida_pseudo.data.pseudo import UpfData
from aiida_pseudo.groups.family import PseudoDojoConfiguration, PseudoDojoFamily, PseudoPotentialFamily

from aiida_scdm.errors import InputError
from aiida_scdm.launch.profile import exclusive

_TIMEOUT = 4  # seconds, for the first answer
_REMEDY = 'Pass --pseudos with a folder of UPF files, the files themselves, or a family from `aiida-pseudo list`.'


def load_family(label: str) -> PseudoPotentialFamily:
    with exclusive('families'):
        if family := orm.QueryBuilder().append(PseudoPotentialFamily, filters={'label': label}).first(flat=True):
            return family
        for configuration in PseudoDojoFamily.valid_configurations:
            if configuration.pseudo_format == 'upf' and label == PseudoDojoFamily.format_configuration_label(
                configuration
            ):
                return _install(configuration, label)
    raise InputError(f'{label!r} is not a file, a folder or an installed family. {_REMEDY}')


def family_member(
    family: PseudoPotentialFamily, element: str, stringency: str
) -> tuple[UpfData, tuple[float, float] | None]:
    """Return the element's pseudopotential and its cutoffs in Ry, at the family's default if it lacks `stringency`."""
    if element not in family.elements:
        raise InputError(f'There is no pseudopotential for {element} in the family {family.label}. {_REMEDY}')
    if not isinstance(pseudo := family.get_pseudo(element), UpfData):
        raise InputError(f'The family {family.label} is not in the UPF format, which pw.x needs. {_REMEDY}')
    known = family.get_cutoff_stringencies() if hasattr(family, 'get_cutoff_stringencies') else ()
    if not known:
        return pseudo, None
    chosen = stringency if stringency in known else None
    return pseudo, family.get_recommended_cutoffs(elements=element, stringency=chosen, unit='Ry')


def _install(configuration: PseudoDojoConfiguration, label: str) -> PseudoPotentialFamily:
    import requests
    from aiida_pseudo.cli.install import download_pseudo_dojo, install_pseudo_dojo

    url = PseudoDojoFamily.get_url_archive(label)
    try:  # aiida-pseudo would retry for a long time
        requests.get(url, timeout=_TIMEOUT, stream=True).raise_for_status()
    except requests.RequestException as error:
        raise InputError(
            f'{label} is not installed, and {url} cannot be reached ({type(error).__name__}). {_REMEDY}'
        ) from error
    with tempfile.TemporaryDirectory() as folder:
        archives = Path(folder, 'pseudos.tgz'), Path(folder, 'metadata.tgz')
        try:
            download_pseudo_dojo(configuration, *archives)
            family = install_pseudo_dojo(configuration, *archives, UpfData, label, 'Installed by aiida-scdm')
        except (SystemExit, KeyboardInterrupt) as error:  # a family without its cutoffs must not stay
            for pk in (
                orm.QueryBuilder().append(PseudoDojoFamily, filters={'label': label}, project='id').all(flat=True)
            ):
                orm.Group.collection.delete(pk)
            raise InputError(f'The installation of {label} did not finish. Try again. Or: {_REMEDY}') from error
    family.set_default_stringency('normal')
    return family
