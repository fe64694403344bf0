"""Which changes of the settings the stored states can serve."""

from aiida_scdm.settings import Settings

# A change of these needs the wavefunctions again. A change of any other setting needs only the stored states.
_SETTINGS_OF_STATES = ('route', 'symmetry', 'num_bands', 'num_excluded')


def needs_new_states(old: Settings, new: Settings, format_version: int | None = None) -> bool:
    """Say whether states that were made with the `old` settings, and stored in this format, cannot serve the `new`."""
    if new.plot_functions:  # they are drawn from the wavefunctions
        return True
    if format_version == 1 and old.num_excluded:  # its HT lacks the excluded bands, and can be far off
        return True
    return any(getattr(old, name) != getattr(new, name) for name in _SETTINGS_OF_STATES)
