"""Every name that a release published must stay. A file `names-*.txt` lists those of each, and is never made again."""

import inspect
from dataclasses import fields
from importlib.metadata import distribution
from pathlib import Path

import click
import pytest

import aiida_scdm
from aiida_scdm import campaign
from aiida_scdm.cli import main
from aiida_scdm.settings import Settings


def own_ports(namespace, prefix):
    """The ports inside `scf` and `metadata` belong to other packages."""
    for name, port in namespace.items():
        yield f'{prefix}.{name}'
        if hasattr(port, 'items') and name not in ('scf', 'metadata', 'monitors'):
            yield from own_ports(port, f'{prefix}.{name}')


def arguments(name, function):
    return [f'{name}({argument})' for argument in inspect.signature(function).parameters]


def library_names():
    yield from aiida_scdm.__all__
    for name in ('load', 'read_espresso', 'read_wannier90', 'wannierize'):
        yield from arguments(name, getattr(aiida_scdm, name))
    for name, member in vars(aiida_scdm.Model).items():
        if not name.startswith('_'):
            yield f'Model.{name}'
            if inspect.isfunction(member):
                yield from arguments(f'Model.{name}', member)


def public_names():
    yield from library_names()
    yield from (f'setting {field.name}' for field in fields(Settings))
    for name in campaign.__all__:
        yield from arguments(name, getattr(campaign, name))
    context = click.Context(main)
    for command in main.list_commands(context):
        for option in main.get_command(context, command).params:
            choices = getattr(option.type, 'choices', ())
            yield from (f'{command} {flag}' for flag in [*option.opts, *option.secondary_opts])
            yield from (f'{command} {option.opts[0]} {choice}' for choice in choices)
    for point in distribution('aiida-scdm').entry_points:
        yield (name := f'{point.group}:{point.name}')
        if point.group in ('aiida.calculations', 'aiida.workflows'):
            spec = point.load().spec()
            yield from own_ports(spec.inputs, f'{name} inputs')
            yield from own_ports(spec.outputs, f'{name} outputs')
            yield from (f'{name} {code.status} {label}' for label, code in spec.exit_codes.items() if code.status > 200)
        if point.group == 'aiida.workflows':
            for method in ('get_builder_from_protocol', 'get_builder_from_result'):
                if hasattr(point.load(), method):
                    yield from arguments(f'{name} {method}', getattr(point.load(), method))


@pytest.mark.parametrize('version', ['0.1', '0.2'])
def test_the_names_of_a_release_are_still_there(profile, version):
    published = Path(__file__).with_name(f'names-{version}.txt').read_text().splitlines()
    assert len(published) > 500 and not set(published) - set(public_names())
