"""From an HTTP request to a checked question: JSON, a form with a file, or the file alone."""

from collections.abc import Iterable
from typing import Any

from fastapi import HTTPException, Request
from pydantic import ValidationError
from pydantic_core import from_json
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile
from starlette.types import Message

from primer_ray.config.loading import explain
from primer_ray.service.schemas import JSON, MAX_BODY_BYTES, NETCDF, Evidence, Question, Run, Upload, UploadOptions

FORM = "multipart/form-data"
FILE = "application/octet-stream"
_FILE_TYPES = (FILE, NETCDF, "application/netcdf", "application/x-grib", "application/x-grib2")
_LISTS = ("quantiles", "thresholds")
_MOST_FIELDS = 100  # several times as many as there are options


def _limited(request: Request) -> Request:
    """The same request, cut off once it passes the limit: a chunked body states no length."""
    too_large = HTTPException(413, f"body: over the limit of {MAX_BODY_BYTES:,} bytes. Send a smaller area.")
    if int(request.headers.get("content-length", 0)) > MAX_BODY_BYTES:
        raise too_large
    received = 0

    async def receive() -> Message:
        nonlocal received
        message = await request.receive()
        received += len(message.get("body", b""))
        if received > MAX_BODY_BYTES:
            raise too_large
        return message

    return Request(request.scope, receive)


def _options(request: Request, fields: Iterable[tuple[str, Any]] = ()) -> dict[str, Any]:
    """Options from the query string, the Accept header and a form. Only a list may be repeated."""
    options: dict[str, Any] = {}
    for key, value in (*request.query_params.multi_items(), *fields):
        if key in options and key not in _LISTS:
            raise HTTPException(422, f"{key}: given twice; give it once")
        options[key] = f"{options[key]},{value}" if key in options else value
    wanted = {"format": "netcdf"} if "netcdf" in request.headers.get("accept", "") else {}
    # A form sends its empty boxes too.
    return wanted | {key: value for key, value in options.items() if value or key in _LISTS}


def _json(body: bytes, options: dict[str, Any]) -> Evidence | Run:
    """A JSON body, whose own options come before those of the query string."""
    try:
        given = from_json(body)
    except ValueError as error:
        raise HTTPException(400, f"body: not JSON ({error})") from error
    if not isinstance(given, dict):
        raise HTTPException(422, "body: give a JSON object with `time` and `background`, or `init_time` and `forecast`")
    kind = Run if {"init_time", "forecast"} & set(given) else Evidence
    return kind.model_validate(options | given)


async def _points_text(file: UploadFile) -> str:
    try:
        return (await file.read()).decode("utf-8-sig")
    except UnicodeDecodeError:
        raise HTTPException(422, "points: the file is not text in UTF-8. Save it as CSV in UTF-8.") from None


async def _form(request: Request) -> Upload:
    files, fields = [], []
    async with request.form(max_files=2, max_fields=_MOST_FIELDS) as form:
        for key, value in form.multi_items():
            if isinstance(value, str):
                fields.append((key, value))
            elif key == "points":
                fields.append((key, await _points_text(value)))
            else:
                files.append(value)
        if len(files) != 1:
            raise HTTPException(400 if files else 422, "file: attach one NetCDF or GRIB file")
        return Upload(await files[0].read(), UploadOptions.model_validate(_options(request, fields)))


async def read_question(request: Request) -> Question:
    """Read and check a request's body and options. What is wrong with them is raised as an `HTTPException`."""
    request = _limited(request)
    media_type = request.headers.get("content-type", FILE).partition(";")[0].strip().lower()
    try:
        if media_type == JSON:
            return await run_in_threadpool(_json, await request.body(), _options(request))
        if media_type == FORM:
            return await _form(request)
        if media_type in _FILE_TYPES:
            return Upload(await request.body(), UploadOptions.model_validate(_options(request)))
    except ValidationError as error:
        raise HTTPException(422, explain(error)) from None
    raise HTTPException(415, f"Content-Type: use {JSON}, {FORM} or {FILE}")
