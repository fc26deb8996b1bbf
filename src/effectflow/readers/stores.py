"""The file system behind a path or an object store's address.

PyArrow finds credentials in their usual places, in whichever process reads. They are never part
of an address, so an address may be logged, stored and sent to a worker.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from urllib.parse import parse_qsl

import pyarrow as pa
from pyarrow import fs

from effectflow.schemas.errors import InputError, ServiceError
from effectflow.schemas.redaction import MASK
from effectflow.schemas.source import STORE_ADDRESS

_CLOUD_VARIABLE = re.compile("AWS_|AZURE_|GOOGLE_")
_SECRET_VARIABLE = re.compile("KEY|SECRET|TOKEN|PASSWORD|CONNECTION_STRING")
_STORE_ERROR = re.compile("AWS Error|google::cloud|Azure Error|S3 subsystem|When resolving region")
_LASTING = re.compile(
    r"(?i)denied|forbidden|signature|credential|unauth|authenticat|authoriz|token|access_?key|"
    r"no_such|not.?found|redirect|region .* wrong|status 40[0134]|status 301"
)


def locate(address: str) -> tuple[fs.FileSystem, str]:
    """The file system that holds a local path or an address, and the path within it."""
    if (parts := STORE_ADDRESS.fullmatch(address)) is None:
        return fs.LocalFileSystem(), address
    # A connection keeps the credentials that it found, and doesn't survive a fork.
    found = os.getpid(), *(item for item in os.environ.items() if _CLOUD_VARIABLE.match(item[0]))
    root = f"{parts['scheme']}://{parts['bucket']}"
    system, bucket = _connect(root, parts["options"] or "", found)
    return system, f"{bucket}{parts['key']}".strip("/")


@lru_cache(maxsize=8)
def _connect(root: str, options: str, environment: object) -> tuple[fs.FileSystem, str]:
    if root.startswith("s3://") and (server := s3_server(options)):
        return fs.S3FileSystem(**server), root.removeprefix("s3://")
    system, bucket = fs.FileSystem.from_uri(root + options)
    return system, bucket.rstrip("/")


def s3_server(options: str) -> dict[str, str]:
    """The endpoint and region of an S3 server other than Amazon's, or nothing."""
    given, known = dict(parse_qsl(options.removeprefix("?"))), os.environ.get
    endpoint = given.get("endpoint_override") or known("AWS_ENDPOINT_URL_S3")
    if not (endpoint := endpoint or known("AWS_ENDPOINT_URL")):
        return {}
    region = given.get("region") or known("AWS_REGION") or known("AWS_DEFAULT_REGION")
    scheme = "" if "://" in endpoint else f"{given.get('scheme', 'https')}://"
    return {"endpoint_override": scheme + endpoint.rstrip("/"), "region": region or "us-east-1"}


def address_of(path: str, beside: str) -> str:
    """The address of a path in the same file system, and bucket, as another address."""
    if (parts := STORE_ADDRESS.fullmatch(beside)) is None:
        return path
    root, options = f"{parts['scheme']}://{parts['bucket']}", parts["options"] or ""
    return f"{root}/{path.removeprefix(locate(root + options)[1]).lstrip('/')}{options}"


def without_secrets(error: Exception) -> str:
    """An error's text on one line, without any key that the environment holds."""
    text = " ".join(str(error).split())
    for name, value in os.environ.items():
        if _CLOUD_VARIABLE.match(name) and _SECRET_VARIABLE.search(name) and len(value) > 3:
            text = text.replace(value, MASK)
    return text[:500].rstrip(".")


@contextmanager
def reading(address: str, fault: str = "can't be read") -> Iterator[None]:
    """Turn a failure into an outage, which is retried, or into bad input: the address's `fault`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (OSError, pa.ArrowException) as error:
        reason = without_secrets(error)
        if not _STORE_ERROR.search(reason):
            raise InputError(f"{address} {fault} ({reason}).") from None
        if _LASTING.search(re.sub("'[^']*'", "", reason)):  # a file may be called tokens
            raise InputError(
                f"The store refused {address}: {reason}. Check the address, and the credentials "
                "and region in the environment."
            ) from None
        raise ServiceError(f"Can't reach {address}: {reason}. Try again when it is up.") from None
