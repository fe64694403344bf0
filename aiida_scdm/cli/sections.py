"""Groups of options, each under its own heading in `--help`."""

from collections.abc import Callable, Sequence
from typing import Any

import click

Decorator = Callable[[Any], Any]


def together(*decorators: Decorator) -> Decorator:
    """Return one decorator that applies several, as if they stood in this order."""

    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def section(heading: str, *options: Decorator) -> Decorator:
    """Return a decorator that adds the options under one heading."""

    def apply(command: Any) -> Any:
        headings = getattr(command, 'headings', {})
        command.headings = headings | dict.fromkeys(_names_of(options), heading)
        return together(*options)(command)

    return apply


def _names_of(options: Sequence[Decorator]) -> list[str | None]:
    """Return the names of the parameters that the decorators give a command."""
    command = click.command('example')(together(*options)(lambda: None))
    return [parameter.name for parameter in command.params]


class SectionedCommand(click.Command):
    """A command whose help has a heading for each section."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write the options by section."""
        sections: dict[str, list[tuple[str, str]]] = {'Options': []}
        headings = getattr(self.callback, 'headings', {})
        for parameter in self.get_params(ctx):
            record = parameter.get_help_record(ctx)
            if record:
                sections.setdefault(headings.get(parameter.name, 'Options'), []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)
