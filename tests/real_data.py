"""The root-n paper's two applications, as settings."""

PROBATION = {
    "design": "rd_global",
    "outcome": "nextGPA",
    "score": "X",
    "cutoff": 0,
    "covariates": [
        "hsgrade_pct",
        "totcredits_year1",
        "loc_campus1",
        "loc_campus2",
        "male",
        "bpl_north_america",
        "age_at_entry",
    ],
}
TURKEY = {
    "design": "rd_global",
    "outcome": "Y",
    "score": "X",
    "cutoff": 0,
    "covariates": [
        "vshr_islam1994",
        "partycount",
        "lpop1994",
        "merkezi",
        "merkezp",
        "subbuyuk",
        "buyuk",
        "ageshr19",
        "ageshr60",
        "sexr",
        "shhs",
        "hischshr1520m",
    ],
}
