"""Structures from a server of the OPTIMADE API, version 1."""

import email.utils
import json
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import parse_qsl, quote, urlencode, urljoin, urlsplit

import numpy as np
import requests

from aiida_scdm import __version__
from aiida_scdm.crystal.crystal import Crystal, check_crystal, check_size, element_of, with_vacuum
from aiida_scdm.errors import InputError

TIMEOUT = 60.0  # seconds without a byte
FIRST_WAIT = 1.0  # seconds before another attempt; it doubles
_ATTEMPTS = 5
_LONGEST_WAIT = 600
_LARGEST_PAGE = 200_000_000
_TRANSIENT = (408, 429, 500, 502, 503, 504)
_FIELDS = 'lattice_vectors,cartesian_site_positions,species,species_at_sites,dimension_types,structure_features'


def fetch_entries(address: str, query: str | None) -> Iterator[dict[str, Any]]:
    """Yield the entries that match the filter `query`, page by page. `address` is a base URL or its `/structures`."""
    url: str | None = _first_url(address, query)
    seen = set()
    with requests.Session() as session:
        session.headers['User-Agent'] = f'aiida-scdm/{__version__}'
        while url:
            seen.add(url)
            page = _get(session, url)
            data, meta, links = page['data'], page.get('meta') or {}, page.get('links') or {}
            yield from (entry for entry in (data if isinstance(data, list) else [data]) if isinstance(entry, dict))
            link = links.get('next')
            link = link.get('href') if isinstance(link, dict) else link
            if not link and meta.get('more_data_available'):
                raise InputError(f'{url} has more data, and no link to it. Split the filter into narrower ones.')
            url = urljoin(url, link) if link and meta.get('more_data_available') is not False else None
            if url in seen:
                raise InputError(f'The pages of {address} go round in a circle at {url}. Tell its provider.')
            if url and isinstance(delay := meta.get('request_delay'), int | float):
                time.sleep(min(max(delay, 0), _LONGEST_WAIT))


def _first_url(address: str, query: str | None) -> str:
    parts = urlsplit(address)
    path, parameters = parts.path.rstrip('/'), dict(parse_qsl(parts.query))
    if not re.search('/structures(/|$)', path):
        path += '/structures' if re.search(r'/v\d+(\.\d+)*$', path) else '/v1/structures'
    if query:
        parameters['filter'] = f'({parameters["filter"]}) AND ({query})' if 'filter' in parameters else query
    parameters['response_fields'] = _FIELDS
    return parts._replace(path=path, query=urlencode(parameters, quote_via=quote), fragment='').geturl()


def _get(session: requests.Session, url: str) -> dict[str, Any]:
    for attempt in range(_ATTEMPTS):
        wait = FIRST_WAIT * 2**attempt
        try:
            with session.get(url, timeout=TIMEOUT, stream=True) as reply:
                if reply.status_code not in _TRANSIENT:
                    return _page(reply)
                problem, wait = f'HTTP {reply.status_code}', _retry_after(reply.headers.get('Retry-After', ''), wait)
        except (requests.Timeout, requests.ConnectionError, requests.exceptions.ChunkedEncodingError) as error:
            problem = type(error).__name__
        except requests.RequestException as error:
            raise InputError(f'{url} cannot be asked: {error}. Check the address.') from error
        if attempt == _ATTEMPTS - 1 or wait > _LONGEST_WAIT:
            break
        time.sleep(wait)
    raise InputError(
        f'{urlsplit(url).netloc} does not answer ({problem}). Submit again later: only what is new is added.'
    )


def _retry_after(header: str, default: float) -> float:
    with suppress(ValueError):
        return max(0.0, float(header))
    with suppress(ValueError):
        return max(0.0, email.utils.parsedate_to_datetime(header).timestamp() - time.time())
    return default


def _page(reply: requests.Response) -> dict[str, Any]:
    content = bytearray()
    for chunk in reply.iter_content(1 << 20):
        content += chunk
        if len(content) > _LARGEST_PAGE:
            raise InputError(f'A page of {reply.url} is too large. Add ?page_limit=20 to the address.')
    try:
        page = json.loads(content)
        if reply.ok and 'data' in page:
            return dict(page)
        detail = '; '.join(str(error.get('detail') or error.get('title')) for error in page['errors'])[:300]
    except (ValueError, TypeError, KeyError, AttributeError):
        detail = 'not an OPTIMADE reply'
    raise InputError(
        f'{reply.url.partition("?")[0]} answers HTTP {reply.status_code}: {detail}. Check the address and the filter.'
    )


def entry_crystal(entry: dict[str, Any]) -> Crystal:
    try:
        attributes = entry['attributes']
        check_size(len(attributes['species_at_sites']))
        if features := {'assemblies', 'implicit_atoms', 'site_attachments'} & set(
            attributes.get('structure_features') or ()
        ):
            raise InputError(f'The entry has {min(features)}, so not every atom has a position. Use another entry.')
        species = {kind['name']: kind for kind in attributes['species']}
        for name in set(attributes['species_at_sites']):
            if len(species[name]['chemical_symbols']) > 1 or species[name]['concentration'][0] < 0.99:
                raise InputError(f'The site {name} is shared or partly filled. Give an ordered cell.')
        symbols = [element_of(species[name]['chemical_symbols'][0]) for name in attributes['species_at_sites']]
        periodic = np.array(attributes.get('dimension_types') or [1, 1, 1], dtype=bool)
        cell = np.array(attributes.get('lattice_vectors') or [[None] * 3] * 3, dtype=float).reshape(3, 3)
        cell[~periodic] = np.nan_to_num(cell[~periodic])  # null where a direction is not periodic
        positions = np.array(attributes['cartesian_site_positions'], dtype=float).reshape(len(symbols), 3)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f'The entry has no complete structure ({error!r}). Use another entry.') from None
    return check_crystal(with_vacuum(Crystal(cell, positions, symbols, symbols), periodic))
