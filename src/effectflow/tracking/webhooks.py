"""Posting an alert to a webhook. Its address is a secret, so no message or log ever holds it."""

import json
import os
import time
from base64 import b64encode
from collections.abc import Mapping
from http.client import HTTPException
from typing import Any
from urllib.parse import unquote, urlsplit
from urllib.request import Request

from effectflow.tracking.probe import opener_for, without_login

DELAYS = (0, 1, 3)
_SECONDS = 5


def problem(variable: str | None) -> str | None:
    """Why a study's webhook can't be used, if it names one."""
    if variable is None:
        return None
    if not (address := os.environ.get(variable, "").strip()):
        return f"{variable} is not set, so alerts reach no webhook. Set it to the address."
    if not address.startswith(("http://", "https://")):
        return f"{variable} must start with https:// or http://, so alerts reach no webhook."
    return None


def post(
    variable: str, study: str, event: str, message: str, more: Mapping[str, Any]
) -> str | None:
    """Send one alert, and return why that failed, if it did. Chat services show `text`, and read
    angle brackets as markup; a study's name has none. One that refuses fields which it doesn't
    know, as Google Chat does, is sent the text alone."""
    if found := problem(variable):
        return found
    body = {"text": f"{study}: {message}", "study": study, "event": event, **more}
    for delay in DELAYS:
        time.sleep(delay)
        try:
            status = _send(variable, body)
            if status == 400 and len(body) > 1:
                body = {"text": body["text"]}
                status = _send(variable, body)
        except (OSError, HTTPException, ValueError) as error:
            reason = type(getattr(error, "reason", error)).__name__
            continue
        if status < 300:
            return None
        reason = f"status {status}"
        if status < 500 and status != 429:
            break
    return f"The alert {event} did not reach the webhook in {variable} ({reason})."


def _send(variable: str, fields: Mapping[str, Any]) -> int:
    address, body = os.environ[variable].strip(), json.dumps(fields).encode()
    parts = urlsplit(address)
    target = without_login(address) if parts.username else address
    request = Request(
        target, body, {"Content-Type": "application/json", "User-Agent": "effectflow"}
    )
    if parts.username:
        login = unquote(f"{parts.username}:{parts.password or ''}").encode()
        request.add_header("Authorization", f"Basic {b64encode(login).decode()}")
    with opener_for(target).open(request, timeout=_SECONDS) as response:
        return response.status
