"""The groups of countries that the World Bank, and others, list among the countries."""

import re

import pyarrow as pa

from effectflow.tables.adornments import matching

_CODES = (
    "AFE AFW ARB CEB CSS EAP EAR EAS ECA ECS EMU EUU FCS HIC HPC IBD IBT IDA IDB IDX INX LAC LCN "
    "LDC LIC LMC LMY LTE MEA MIC MNA NAC OED OSS PRE PSS PST SAS SSA SSF SST TEA TEC TLA TMN TSA "
    "TSS UMC WLD"
)
_NAMES = (
    r"(?:arab )?world|euro area|european union|oecd(?: members)?|not classified|"
    r"(?:high|low|(?:(?:lower|upper|low (?:&|and))[- ])?middle)[- ]income(?: countries)?|"
    r"(?:ibrd|ida) (?:only|blend|total|& ibrd total)|\w+-demographic dividend|.*small states|"
    r"(?:heavily indebted poor|least developed) countries.*|fragile and conflict.*|"
    r"(?:east asia|europe|latin america|middle east|central europe)(?: &| and|,) .+|"
    r"africa (?:eastern|western) and \w+|sub-saharan africa|south asia|(?:north|south) america|"
    r"africa|asia|europe|oceania"
)
_AGGREGATE = rf"^ *(?:{_CODES.replace(' ', '|')}|(?i:(?:{_NAMES})(?: \(.*\))?)) *$"
_OF_COUNTRIES = re.compile(r"(?i)countr|econom(y|ies)|entity|iso.?3|ref_area|wbcode|pays|pa[ií]s")
_MOST_PLACES = 1000


def aggregates_among(column: str, distinct: pa.Array) -> pa.Array:
    """A column's values that are groups of countries, if its others seem to be countries.

    In a column of regions or of income groups they are the rule, and in one of teams or of topics
    a few may match by chance.
    """
    places = distinct.drop_null()
    if len(places) > _MOST_PLACES:
        return places[:0]
    found = places.filter(matching(places, _AGGREGATE))
    others = len(places) - len(found)
    named = _OF_COUNTRIES.search(column) and not re.search("(?i)region|group|income", column)
    many = len(found) >= 5 and others >= 20
    return found if others > len(found) and (named or many) else places[:0]
