"""The routes of the HTTP service, and their OpenAPI description."""

from collections.abc import Awaitable, Callable
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

from fastapi import Depends, FastAPI, Request, Response
from fastapi.responses import FileResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from starlette.requests import ClientDisconnect

from primer_ray.service import access, schemas
from primer_ray.service.bodies import FILE, FORM, read_question
from primer_ray.service.schemas import Question, Reply

_PAGE = Path(__file__).parent / "page"
_PAGE_HEADERS = {"Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'"}
_BINARY = {"type": "string", "format": "binary"}
_REFUSALS: dict[int | str, str] = {
    400: "The body cannot be parsed",
    401: "The bearer token is missing or wrong",
    403: "The service has no token and the call is not local",
    413: f"The body is over {schemas.MAX_BODY_BYTES:,} bytes",
    415: "The content type is not one of those listed",
    422: "A field or the file is at fault",
    503: "The queue is full or a replica is restarting; try again",
}
_RESPONSES: dict[int | str, dict[str, Any]] = {
    200: {"model": schemas.Summary, "content": {schemas.NETCDF: {"schema": _BINARY}}},
    **{code: {"model": schemas.Refusal, "description": text} for code, text in _REFUSALS.items()},
}
_LIMITS = {
    "body_bytes": schemas.MAX_BODY_BYTES,
    "members": schemas.MAX_MEMBERS,
    "gauges": schemas.MAX_GAUGES,
    "points": schemas.MAX_POINTS,
    "backgrounds": schemas.MAX_BACKGROUNDS,
    "forecast_values": schemas.MAX_FORECAST_VALUES,
    "ensemble_values": schemas.MAX_ENSEMBLE_VALUES,
    "summary_values": schemas.MAX_SUMMARY_VALUES,
    "upload_values": schemas.MAX_UPLOAD_VALUES,
}


def _document_bodies(app: FastAPI) -> None:
    """FastAPI describes one kind of body for a route, and /forecast takes three."""
    evidence, run, form = (
        body.model_json_schema(ref_template="#/components/schemas/{model}")
        for body in (schemas.Evidence, schemas.Run, schemas.UploadOptions)
    )
    points = {"type": "string", "description": "CSV with the header station,lat,lon[,elevation], or a JSON list"}
    form |= {"properties": {"file": _BINARY} | form["properties"] | {"points": points}, "required": ["file"]}
    del form["$defs"]
    specification = app.openapi()
    specification["components"]["schemas"] |= evidence.pop("$defs") | run.pop("$defs")
    bodies = {schemas.JSON: {"oneOf": [evidence, run]}, FORM: form, FILE: _BINARY}
    specification["paths"]["/forecast"]["post"]["requestBody"] = {
        "required": True,
        "content": {media_type: {"schema": schema} for media_type, schema in bodies.items()},
    }


def create_app(description: dict[str, Any], ask: Callable[[Question], Awaitable[Reply]], token: str | None) -> FastAPI:
    """Make the service for one model.

    Args:
        description: What `GET /model` says of the model.
        ask: Takes a checked question to the model, wherever that runs, and brings back its reply.
        token: The secret that callers must send; None to serve this machine alone.
    """
    app = FastAPIOffline(title="PRIMER", version=version("primer-ray"), redoc_url=None)
    app.mount("/page", StaticFiles(directory=_PAGE))

    async def admit(
        request: Request,
        bearer: Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))],
    ) -> None:
        access.admit(request, token, bearer.credentials if bearer else "")

    @app.get("/", include_in_schema=False)
    async def page() -> FileResponse:
        return FileResponse(_PAGE / "index.html", headers=_PAGE_HEADERS)

    @app.get("/health")
    async def health() -> dict[str, str]:
        """Answers at once, however long the queue is."""
        return {"status": "ok"}

    @app.get("/model", dependencies=[Depends(admit)])
    async def model() -> dict[str, Any]:
        """The model's domain, interval and sources, and the limits on a request."""
        return description | {"limits": _LIMITS}

    @app.post("/forecast", dependencies=[Depends(admit)], responses=_RESPONSES)
    async def forecast(request: Request) -> Response:
        """An ensemble from backgrounds and gauges, from a forecast's members, or from a NetCDF or GRIB file.

        With the file alone as the body, the form's fields go in the query string.
        """
        try:
            reply = await ask(await read_question(request))
        except ClientDisconnect:
            return Response(status_code=400)
        saved = {"Content-Disposition": 'attachment; filename="members.nc"'}
        headers = saved if reply.media_type == schemas.NETCDF else None
        return Response(reply.content, reply.status, headers, reply.media_type)

    _document_bodies(app)
    return app
