"""Pseudopotentials from files, folders and families."""

import functools
import gzip
import hashlib
import io
import json
import shutil
import socket
import tarfile
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
from commands import PSEUDOS

from aiida_scdm.errors import InputError

DOJO = 'PseudoDojo/0.4/PBE/SR/standard/upf'


@pytest.fixture
def choose(profile):
    from aiida_scdm.launch.pseudos import Pseudos

    return lambda *sources, stringency='low': Pseudos(list(map(str, sources)), stringency)


def test_cutoffs_come_from_the_option_then_the_table_then_the_file(choose, tmp_path):
    for name in ('Si.pbe-nl-rrkjus_psl.1.0.0.UPF', 'Al.pz-vbc.UPF'):
        shutil.copy(PSEUDOS / name, tmp_path)
    assert choose(tmp_path).cutoffs(['Si'], {}) == pytest.approx({'ecutwfc': 44, 'ecutrho': 175}, abs=1)
    with pytest.raises(InputError, match=r'No cutoff is suggested for Al.*--ecutwfc'):
        choose(tmp_path).cutoffs(['Si', 'Al'], {})
    table = {name: {'Al': {'cutoff_wfc': x, 'cutoff_rho': 4 * x}} for name, x in (('low', 50), ('normal', 60))}
    (tmp_path / 'cutoffs.json').write_text(json.dumps(table), encoding='utf-16')
    assert choose(tmp_path).cutoffs(['Si', 'Al'], {}) == {'ecutwfc': 50, 'ecutrho': 200}
    assert choose(tmp_path, stringency='normal').cutoffs(['Al'], {})['ecutwfc'] == 60
    assert choose(tmp_path).cutoffs(['Al'], {'ecutwfc': 10})['ecutrho'] == 40
    assert choose(tmp_path).cutoffs(['Al', 'Si'], {'ecutwfc': 10})['ecutrho'] == 80  # silicon's is ultrasoft


@pytest.mark.parametrize(('name', 'element'), [('Rh.pbe-rrkjus_lb.UPF', 'Rh'), ('Mg.pz-n-vbc.UPF', 'Mg')])
def test_a_file_is_one_node_however_it_is_named_and_saved(name, element, choose, tmp_path):
    node = choose(PSEUDOS / name).of(element).node.store()
    (tmp_path / 'my $(file).UPF.gz').write_bytes(gzip.compress((PSEUDOS / name).read_bytes().replace(b'\n', b'\r\n')))
    assert choose(tmp_path).of(element).node.uuid == node.uuid


def test_missing_ambiguous_and_broken_files_are_refused(choose, tmp_path):
    with pytest.raises(InputError, match='no pseudopotential for Xe'):
        choose(PSEUDOS / 'Si.pz-vbc.UPF').of('Xe')
    with pytest.raises(InputError, match=r'several pseudopotentials for Si: .*Si.pz-vbc.UPF'):
        choose(PSEUDOS).of('Si')
    assert choose(PSEUDOS, PSEUDOS / 'Si.pz-vbc.UPF').of('Si').node.filename == 'Si.pz-vbc.UPF'
    (tmp_path / 'Si.upf').write_bytes((PSEUDOS / 'Si.pz-vbc.UPF').read_bytes()[:20_000])
    with pytest.raises(InputError, match='cut short'):
        choose(tmp_path).of('Si')
    with pytest.raises(InputError, match='not a file, a folder or an installed family'):
        choose('SSSP/none')


def test_pseudo_dojo_is_installed_once_or_found_unreachable(choose, tmp_path, monkeypatch):
    from aiida import orm
    from aiida_pseudo.groups.family import PseudoDojoFamily

    monkeypatch.setenv('no_proxy', '127.0.0.1')
    with socket.socket() as closed:  # bound, and not listening
        closed.bind(('127.0.0.1', 0))
        monkeypatch.setattr(PseudoDojoFamily, 'url_base', f'http://127.0.0.1:{closed.getsockname()[1]}/')
        with pytest.raises(InputError, match=r'cannot be reached .* Pass --pseudos'):
            choose(DOJO)

    upf = (PSEUDOS / 'Si.pbe-rrkj.UPF').read_bytes()
    hints = {name: {'ecut': hartree} for name, hartree in (('low', 14), ('normal', 18), ('high', 24))}
    metadata = json.dumps({'md5_upf': hashlib.md5(upf).hexdigest(), 'hints': hints}).encode()
    for url, name, content in (
        (PseudoDojoFamily.get_url_archive(DOJO), 'Si.upf', upf),
        (PseudoDojoFamily.get_url_metadata(DOJO), 'Si.djrepo', metadata),
    ):
        with tarfile.open(tmp_path / url.rpartition('/')[2], 'w:gz') as archive:
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    with HTTPServer(('127.0.0.1', 0), functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setattr(PseudoDojoFamily, 'url_base', f'http://127.0.0.1:{server.server_port}/')
        assert choose(DOJO).cutoffs(['Si'], {}) == pytest.approx({'ecutwfc': 28, 'ecutrho': 112})
        server.shutdown()
    assert choose(DOJO, stringency='normal').cutoffs(['Si'], {})['ecutwfc'] == pytest.approx(36)
    orm.Group.collection.delete(orm.load_group(DOJO).pk)
