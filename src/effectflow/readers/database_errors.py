"""Tell a database's bad input from its outages, which are retried, in words with no password."""

import re
from urllib.parse import quote, quote_plus

import sqlalchemy
from sqlalchemy import exc

from effectflow.readers.statements import MYSQL_KINDS
from effectflow.schemas.errors import InputError, ServiceError, TimeLimitError
from effectflow.schemas.redaction import MASK

_ACCOUNT = re.compile(r"""(?i)\b(user|role|login)( name)?:? ("[^"]*"|'[^']*'|«[^»]*»)""")
# The SQLSTATEs of lost connections, rollbacks, exhausted resources, shutdowns, faulty disks and
# locks. 08P01 is left out, since a query with a parameter gets it.
_OUTAGE_STATE = re.compile("08(?!P01)|40|53[0-3]|57|580|55P03|HYT0")
# MySQL's numbers for the same. Its SQLSTATE is mostly the general HY000.
_MYSQL_OUTAGES = {
    *(1021, 1030, 1037, 1040, 1041, 1053, 1114, 1135, 1152, 1158, 1159, 1160, 1161, 1203, 1205),
    *(1213, 1226, 1317, 1412, 1927, 2002, 2003, 2005, 2006, 2013, 2055, 4031),
}
_MYSQL_TIME_LIMITS = (1969, 3024)
_FILE_OUTAGE = re.compile("(database|table) is locked|disk I/O error|disk is full|set lock on file")
_REFUSED_LOGIN = re.compile(
    "authentication (failed|method)|password|access denied|login failed|logon denied|"
    "does not exist|unknown database|not permitted to log in|pg_hba|permission denied|invalid|"
    "unrecognized configuration|certificate|does not support SSL|data source name not found|"
    "can't open lib",
    re.IGNORECASE,
)
# What to install for the start of an address, and for the modules that have another name.
_PACKAGES = {
    "postgresql+psycopg": "'.[postgres]' in the clone",
    "duckdb": "duckdb-engine",
    "snowflake": "snowflake-sqlalchemy",
    "bigquery": "sqlalchemy-bigquery",
    "databricks": "databricks-sqlalchemy",
    "redshift": "sqlalchemy-redshift",
    "clickhouse": "clickhouse-sqlalchemy",
    "clickhousedb": "clickhouse-connect",
    "cockroachdb": "sqlalchemy-cockroachdb",
    "trino": "'trino[sqlalchemy]'",
    "awsathena": "'pyathena[sqlalchemy]'",
    "MySQLdb": "mysqlclient",
    "mysql": "mysql-connector-python",
    "psycopg2": "psycopg2-binary",
}


def missing_driver(error: Exception, url: sqlalchemy.URL) -> InputError:
    """Name the package that an address needs."""
    if isinstance(error, ImportError):
        module = (error.name or "").partition(".")[0]
        package = _PACKAGES.get(url.drivername) or _PACKAGES.get(module, module)
    else:
        kind = url.get_backend_name()
        package = "" if kind in MYSQL_KINDS else _PACKAGES.get(kind, "")
    remedy = f"Run pip install {package}" if package else "Install one from SQLAlchemy's list"
    return InputError(
        f"No driver is installed for {url.drivername}. {remedy}, or correct the start of the "
        "address."
    )


def explain(error: Exception, name: str, url: sqlalchemy.URL, connected: bool) -> Exception:
    """Our error for a driver's."""
    cause = getattr(error, "orig", None) or error
    reason = _without_secrets(" ".join(str(cause).split()), url, connected)[:400].rstrip(".")
    number = next(iter(cause.args), None) if url.get_backend_name() in MYSQL_KINDS else None
    if number in _MYSQL_TIME_LIMITS or (_state(cause) == "57014" and "user request" not in reason):
        return TimeLimitError(
            f"{name} stopped the query at a time limit of its own: {reason}. Make it quicker, or "
            "have that limit raised."
        )
    if _is_outage(error, cause, url, connected):
        return ServiceError(f"Can't get the data from {name}: {reason}. Try again when it is up.")
    if connected and not re.search("not a database|image is malformed", reason):
        return InputError(f"The query failed on {name}: {reason}. Correct 'data.query'.")
    return InputError(f"Can't sign in to {name}: {reason}. Check the address.")


def _state(cause: BaseException) -> str:
    """The SQLSTATE, wherever the driver keeps it."""
    first = next(iter(cause.args), None)
    found = getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None)
    found = found or (first.get("C") if isinstance(first, dict) else first)
    return found if isinstance(found, str) and re.fullmatch("[0-9A-Z]{5}", found) else ""


def _is_outage(
    error: Exception, cause: BaseException, url: sqlalchemy.URL, connected: bool
) -> bool:
    kind, first, text = url.get_backend_name(), next(iter(cause.args), None), str(cause)
    if getattr(error, "connection_invalidated", False):
        return True
    if kind in ("sqlite", "duckdb"):
        return _FILE_OUTAGE.search(text) is not None
    if kind in MYSQL_KINDS and isinstance(first, int):
        return first in _MYSQL_OUTAGES
    if not connected:
        for own in filter(None, (url.host, url.database)):  # a host may be called authentication
            text = text.replace(f'"{own}"', "").replace(f"'{own}'", "")
        return isinstance(error, exc.DBAPIError | OSError) and not _REFUSED_LOGIN.search(text)
    if state := _state(cause):
        return _OUTAGE_STATE.match(state) is not None
    return kind != "mssql" and isinstance(error, exc.OperationalError | OSError)


def _without_secrets(message: str, url: sqlalchemy.URL, connected: bool) -> str:
    secrets = [url.password or ""]
    for key, values in url.normalized_query.items():
        if re.search("pass|pwd|token|secret|key|odbc", key, re.IGNORECASE):
            secrets += values
    for secret in filter(None, secrets):
        for spelling in (secret, " ".join(secret.split()), quote(secret), quote_plus(secret)):
            message = message.replace(spelling, MASK) if spelling else message
    if not connected:  # a query's own errors may name a schema that is called after its owner
        for user in filter(None, [url.username, *url.normalized_query.get("user", ())]):
            message = re.sub(rf"(?<!\w){re.escape(user)}(?!\w)", MASK, message)
    return _ACCOUNT.sub(rf"\1 {MASK}", message)
