"""What the user is told about a file that holds several structures, or a run that has not ended well."""

from aiida_scdm.crystal.crystal import Crystal

NOT_CONVERGED = 'The relaxation in this file has not converged. Its last structure is used.'
NOT_FINISHED = 'The run in this file has not finished. Its last complete structure is used.'


def noting_frames(last: Crystal, num_frames: int) -> Crystal:
    """Return the last of a file's structures, with a note if there are others."""
    if num_frames < 2:
        return last
    return last.noting(f'The file holds {num_frames} structures. The last one is used.')


def noting_unread(crystal: Crystal, settings: list[str]) -> Crystal:
    """Return the crystal, with a note on the file's settings that would change the bands."""
    if not settings:
        return crystal
    return crystal.noting(
        f'Only the structure and moments are read, not {", ".join(settings)}. See --overrides, --hubbard and --spin.'
    )
