"""One source taken through the reader's steps, as often as there are options to try."""

import os
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import cast

import pandas as pd

from jaxeco.core.errors import DataError
from jaxeco.core.files import FilePath
from jaxeco.counts.answers import Implausible, Options
from jaxeco.counts.assemble import assemble, earliest_day
from jaxeco.counts.formats.decoding import Guess
from jaxeco.counts.formats.frames import frame_sheet
from jaxeco.counts.formats.sources import file_bytes, file_sheet
from jaxeco.counts.request import Request
from jaxeco.counts.rivals.check import check
from jaxeco.counts.rivals.suggested import is_borne_out
from jaxeco.counts.roles.assign import Roles, assign_roles
from jaxeco.counts.sheet import Sheet
from jaxeco.counts.table import Counts
from jaxeco.counts.tidying import tidied
from jaxeco.counts.unfolding import unfolded


@dataclass
class Reading:
    sheet: Sheet
    roles: Roles
    counts: Counts  # with any dates counted from this source's own earliest

    def since(self, origin: float) -> Counts:
        return _assembled(self.sheet, self.roles, origin)


def _assembled(sheet: Sheet, roles: Roles, origin: float) -> Counts:
    stated = sheet.request.origin
    return assemble(replace(sheet, notes=[*sheet.notes]), roles, origin if stated is None else stated)


class Steps:
    def __init__(self, source: object, request_of: Callable[[Options], Request]) -> None:
        self._source, self._request_of = source, request_of
        self._last: tuple[object, Sheet, Guess | None] | None = None

    def read(self, options: Options, ours: frozenset[str]) -> Reading:
        """`ours` names the options that we are only trying."""
        sheet, code_page = self._columns(self._request_of(options))
        sheet = unfolded(tidied(sheet))
        roles = assign_roles(sheet)
        check(sheet, roles)
        if not is_borne_out(sheet, roles, ours):
            raise Implausible
        counts = _assembled(sheet, roles, earliest_day([roles]))
        if code_page:
            code_page.confirm([*counts.species, *counts.series])
        return Reading(sheet, roles, counts)

    def _columns(self, request: Request) -> tuple[Sheet, Guess | None]:
        """Most answers leave the cells as they were, and those take the longest to read."""
        has_index = "index" in (request.time or ())
        key = (request.missing, request.header, request.sheet, request.block, has_index)
        if self._last is None or self._last[0] != key:
            self._last = None  # Two copies of a large table need not be held.
            self._last = key, *self._fresh_columns(request)
        _, sheet, code_page = self._last
        own = replace(sheet, columns=[*map(copy, sheet.columns)], request=request, notes=[*sheet.notes])
        return own, code_page

    @cached_property
    def _bytes(self) -> bytes:
        """Kept, since a pipe can be read only once."""
        return file_bytes(Path(os.path.expanduser(os.fspath(cast(FilePath, self._source)))))

    def _fresh_columns(self, request: Request) -> tuple[Sheet, Guess | None]:
        source = self._source
        if isinstance(source, str | os.PathLike):
            return file_sheet(self._bytes, request)
        if isinstance(source, pd.Series):
            source = source.to_frame("count" if source.name is None else source.name)
        if not isinstance(source, pd.DataFrame):
            raise DataError(
                f"Cannot read counts from a {type(source).__name__}. Pass a path or a pandas DataFrame, such "
                "as "
                'pandas.DataFrame({"year": years, "hare": counts}), or a list of them.'
            )
        if request.sheet:
            raise DataError("A DataFrame has no sheet; that option is for files. Leave it out.")
        return frame_sheet(source, request), None
