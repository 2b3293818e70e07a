"""Which sites the user means. Numbers, ranges, names and zones serve wherever sites are listed.

    0,3,10-19    0-98/2    q7,q10-q19    storage

A word that could mean two things is refused. `number:`, `name:` or `zone:` says what it is, and holds for the
words after it too. A name may also stand in double quotes.
"""

from __future__ import annotations

import difflib
import itertools
import operator
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from mikado.errors import MikadoError
from mikado.limits import MAX_SITES

_NUMBER, _NAME, _ZONE = "number", "name", "zone"
_WORD = re.compile(r'(?:(number|name|zone):\s*)?(?:"([^"]*)"(?![^,\s])|([^,\s]+))')
_NUMBERS = re.compile(r"([0-9]{1,9})(?:-([0-9]{1,9})(?:/([1-9][0-9]{0,8}))?)?")
# Two names that differ only in a number, such as q8-q12, A01-A08/2 or 3b-7b.
_NAMES = re.compile(r"(|.*[^0-9])([0-9]{1,9})(|[^0-9].*)-\1([0-9]{1,9})\3(?:/([1-9][0-9]{0,8}))?")
_LONGEST_WORD = 200
_MOST_ZONES_LISTED = 10


def number_range(word: str) -> range:
    """The numbers of a word such as 3, 10-19 or 0-98/2. Of any other word there are none."""
    match = _NUMBERS.fullmatch(word)
    return range(int(match[1]), int(match[2] or match[1]) + 1, int(match[3] or 1)) if match else range(0)


def as_ranges(listed: Iterable[int]) -> str:
    """In rising order, such as 0,3,10-19."""
    parts = []
    # Within a run of consecutive numbers, each is equally far from its place in the list.
    for _, run in itertools.groupby(enumerate(sorted(set(listed))), key=lambda each: each[1] - each[0]):
        first, *rest = (number for _, number in run)
        parts.append(f"{first}-{rest[-1]}" if rest else str(first))
    return ",".join(parts)


class _Word(NamedTuple):
    text: str
    kind: str | None  # what a prefix says it is
    quoted: bool = False
    start: int = 0  # where it stands in the list
    end: int = 0


class SiteFinder:
    """Finds sites by number, name or zone.

    `names` and `zones` have one text for each site, which is empty where it has none. `numbers` are the
    sites' own, and count from 0 unless they are given.
    """

    def __init__(
        self,
        names: Sequence[str] | None = None,
        zones: Sequence[str] | None = None,
        *,
        numbers: Iterable[int] | None = None,
    ) -> None:
        self._numbers = list(range(0 if names is None else len(names)) if numbers is None else numbers)
        self._present = set(self._numbers)
        self._named = self._sites_of_each(names)
        self._zones = self._sites_of_each(zones)
        # A lab that counts its traps from 1 has a name such as "5" or "05" on site number 4.
        self._names_of_other_sites = {
            int(name)
            for name, sites in self._named.items()
            if name.isdecimal() and len(name) <= _LONGEST_WORD and sites != [int(name)]
        }
        self._most_words = max([1, *(len(_words(text)) for text in (*self._named, *self._zones))])

    def find(self, listed: str | Iterable[Any]) -> list[int]:
        """The sites' numbers, in the order of the list. A site that is listed twice is there twice.

        `listed` is a text, or a Python list. In a Python list an integer is a number and a text is a name
        or a zone, or else a list as it would be typed.
        """
        if isinstance(listed, str):
            return self._in_text(listed)
        found: list[int] = []
        for item in listed if isinstance(listed, Iterable) else [listed]:
            if not isinstance(item, str):
                found.append(self._numbered(item))
            elif item in self._named or item in self._zones:
                found += self._sites_of(_Word(item, None, quoted=True))
            else:
                found += self._in_text(item)
            _check_length(found)
        return found

    def written(self, sites: Iterable[int]) -> str:
        """A short text from which `find` gives these sites, in rising order."""
        wanted = sorted(set(sites))
        zones = [zone for zone, members in self._zones.items() if sorted(members) == wanted]
        for text in (*zones, as_ranges(wanted)):
            try:
                if not text or self.find(text) == wanted:
                    return text
            except MikadoError:
                continue
        return f"{_NUMBER}:{as_ranges(wanted)}"

    def _sites_of_each(self, texts: Sequence[str] | None) -> dict[str, list[int]]:
        if texts is None:
            return {}
        if len(texts) != len(self._numbers):
            raise MikadoError(f"{len(self._numbers)} sites have {len(texts)} names or zones. Give one each.")
        sites: dict[str, list[int]] = {}
        for number, text in zip(self._numbers, texts):
            if text:
                sites.setdefault(str(text), []).append(number)
        return sites

    def _numbered(self, item: Any) -> int:
        try:
            number = int(item) if isinstance(item, float) and item.is_integer() else operator.index(item)
        except TypeError:
            raise MikadoError(f"{item!r:.40} is no site. Give numbers, names or zones.") from None
        if number not in self._present:
            raise self._no_number(number)
        return number

    def _in_text(self, text: str) -> list[int]:
        words, found = _words(text), []
        if not words:
            raise MikadoError(f"cannot read {text!r:.60} as a list. {self._advice()}")
        place = 0
        while place < len(words):
            word, length = self._longest_word(text, words[place : place + self._most_words])
            found += self._sites_of(word)
            _check_length(found)
            place += length
        return found

    def _longest_word(self, text: str, words: list[_Word]) -> tuple[_Word, int]:
        """A name may hold spaces or commas, and so be made of several of these words. Also how many."""
        first = words[0]
        for length in range(len(words), 1, -1):
            joined = _Word(text[first.start : words[length - 1].end], first.kind, quoted=True)
            if first.kind == _NUMBER or first.quoted or not self._meanings(joined):
                continue
            if all(self._meanings(word) for word in words[:length]):
                raise MikadoError(
                    f"{joined.text!r:.70} is one name, and also a list of {length} sites. Put the name in "
                    "double quotes, or write number: before a list of numbers."
                )
            return joined, length
        prefixed = f"{first.kind}:{first.text}"
        if not first.quoted and (prefixed in self._named or prefixed in self._zones):
            raise MikadoError(
                f'{prefixed!r:.70} is a name. Write "{prefixed}" or {first.kind}:"{first.text}".'
            )
        return first, 1

    def _sites_of(self, word: _Word) -> list[int]:
        meanings = self._meanings(word)
        if not meanings:
            raise self._unknown(word)
        sites, *others = meanings.values()
        if word.kind is None and list(meanings) == [_NUMBER] and self._overlaps_names(sites):
            meanings[_NAME], others = [], [[]]
        if any(other != sites for other in others):
            raise MikadoError(
                f"{word.text!r:.70} could be a {' or a '.join(meanings)}, and these are different sites. "
                f"Write {' or '.join(f'{kind}:{word.text:.70}' for kind in meanings)}. "
                "The prefix holds for the words after it too."
            )
        return sites

    def _overlaps_names(self, numbers: list[int]) -> bool:
        return not self._names_of_other_sites.isdisjoint(numbers)

    def _meanings(self, word: _Word) -> dict[str, list[int]]:
        """The sites that the word stands for as numbers, as names and as a zone, where it can."""
        meanings = {}
        if word.kind == _NUMBER or (word.kind is None and not word.quoted):
            numbers = number_range(word.text)
            if 0 < len(numbers) <= len(self._numbers) and self._present.issuperset(numbers):
                meanings[_NUMBER] = list(numbers)
        if word.kind in (None, _NAME) and (named := self._by_name(word)):
            meanings[_NAME] = named
        if word.kind in (None, _ZONE) and word.text in self._zones:
            meanings[_ZONE] = list(self._zones[word.text])
        return meanings

    def _by_name(self, word: _Word) -> list[int]:
        names = [] if word.quoted else _name_range(word.text)
        if not all(name in self._named for name in names):
            names = []
        if word.text in self._named:
            if names:
                raise MikadoError(
                    f"{word.text!r:.70} is one name, and also a range of names. Put the name in double "
                    "quotes, or list the range one by one."
                )
            names = [word.text]
        for name in names:
            if len(self._named[name]) > 1:  # as where the sites of two cameras were joined
                raise MikadoError(
                    f"the sites {as_ranges(self._named[name]):.70} are all called {name!r}. Give a number."
                )
        return [self._named[name][0] for name in names]

    def _unknown(self, word: _Word) -> MikadoError:
        numbers = number_range(word.text)
        if numbers and word.kind in (None, _NUMBER) and not word.quoted:
            return self._no_number(next(number for number in numbers if number not in self._present))
        if word.kind == _NUMBER or not (self._named or self._zones):
            return MikadoError(f"cannot read {word.text!r:.60} as a list. {self._advice()}")
        missing = next((name for name in _name_range(word.text) if name not in self._named), word.text)
        known = {_NAME: [*self._named], _ZONE: [*self._zones]}.get(
            word.kind or "", [*self._zones, *self._named]
        )
        alike = [each for each in known if each.casefold() == missing.casefold()]
        alike = alike or difflib.get_close_matches(missing[:_LONGEST_WORD], known, n=1, cutoff=0.75)
        what = {_NAME: "site", _ZONE: "zone"}.get(word.kind or "", "site or zone")
        cure = f"Is it {alike[0]!r}?" if alike else self._advice()
        if word.kind:
            cure += f" The prefix {word.kind}: holds until the next one, such as number:."
        return MikadoError(f"no {what} is called {missing!r:.70}. {cure}")

    def _no_number(self, number: int) -> MikadoError:
        first, last = min(self._numbers, default=0), max(self._numbers, default=0)
        return MikadoError(f"there is no site {number}. Give numbers from {first} to {last}.")

    def _advice(self) -> str:
        advice = "Write it like 0,3,10-19 or 0-98/2"
        if self._named:
            advice += f", or with names such as {next(iter(self._named))!r}"
        if self._zones:
            advice += f". The zones are {', '.join(itertools.islice(self._zones, _MOST_ZONES_LISTED))}"
        return advice + "."


def _words(text: str) -> list[_Word]:
    words, kind = [], None
    for match in _WORD.finditer(text):
        kind = match[1] or kind
        quoted = match[2] is not None
        words.append(_Word(match[2] if quoted else match[3], kind, quoted, *match.span(2 if quoted else 3)))
    return words


def _name_range(word: str) -> list[str]:
    """The names of a range. They count by the number in them, whatever the order of their sites."""
    match = _NAMES.fullmatch(word) if len(word) <= _LONGEST_WORD else None
    if not match:
        return []
    before, first, after, last, step = match.groups()
    counted = range(int(first), int(last) + 1, int(step or 1))
    return [f"{before}{number:0{len(first)}d}{after}" for number in counted[: MAX_SITES + 1]]


def _check_length(found: list[int]) -> None:
    if len(found) > MAX_SITES:
        raise MikadoError(f"a list has over {MAX_SITES:,} sites, which is the limit. List each site once.")
