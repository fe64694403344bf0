"""Stored nodes name the function or class that made them. Each that version 0.1 could name must still load."""

import pytest

PATHS = {
    'calculations.interpolate': 'interpolate',
    'calculations.planning': 'plan list_kpoints plan_functions',
    'calculations.starts': 'fit_window scdm atomic opf',
    'calculations.summary': 'summarize',
    'calculations.wannier90_steps': 'collect_states prepare_standard prepare_matrices collect_gauge',
    'launch.structures': 'prepare_structure',
    'campaign.feeder': 'CampaignFeeder',
    'launch.setup': 'VersionCalculation',
}


@pytest.mark.parametrize('path', [f'{module}.{name}' for module, names in PATHS.items() for name in names.split()])
def test_a_stored_process_of_version_0_1_finds_its_class(profile, path):
    from aiida import orm
    from aiida.engine import Process

    found = orm.ProcessNode(process_type=f'aiida_scdm.{path}').process_class
    assert issubclass(getattr(found, 'process_class', found), Process)  # a calculation function has one
