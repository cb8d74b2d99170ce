"""The search page and its JSON API. `docs/search.md` lists the routes."""

import io
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import anyio
import numpy as np
from fastapi import FastAPI, HTTPException, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.trustedhost import TrustedHostMiddleware
from fastapi.responses import JSONResponse
from fastapi.staticfiles import StaticFiles
from starlette.requests import ClientDisconnect

from hhf_jax import dispatch
from hhf_jax.data import images
from hhf_jax.errors import UnreadableImageError
from hhf_jax.retrieval.gallery import Gallery, Match

MAX_UPLOAD_BYTES = 32 << 20
MAX_UPLOAD_PIXELS = 64_000_000
UPLOADS_AT_ONCE = 16
MAX_RESULTS = 200
THUMBNAIL = 320

Count = Annotated[int, Query(ge=1, le=MAX_RESULTS)]


def create_app(gallery: Gallery, allowed_hosts: list[str] | None = None) -> FastAPI:
    """`allowed_hosts` keeps other sites from reaching a loopback server through their own DNS."""
    app = FastAPI(title="hhf_jax search", docs_url=None, redoc_url=None)
    app.add_middleware(TrustedHostMiddleware, allowed_hosts=allowed_hosts)
    app.exception_handler(RequestValidationError)(_bad_parameter)
    index = gallery.contents
    # Decoded pictures are large, so only as many are in memory as there are cores.
    limiter = anyio.CapacityLimiter(dispatch.cores())
    uploads = anyio.Semaphore(UPLOADS_AT_ONCE)

    async def compute(work: Callable[[], Any]) -> Any:
        return await anyio.to_thread.run_sync(work, limiter=limiter)

    def check(item: int) -> None:
        if not 0 <= item < len(gallery):
            raise HTTPException(
                404, f"There is no item {item}. Ids run from 0 to {len(gallery) - 1}."
            )

    def results(codes: np.ndarray, k: int, own_row: int | None = None) -> dict[str, list[Match]]:
        # Always the same k, so that no request waits for a compilation.
        return {
            "results": [
                _printable(m) for m in gallery.nearest(codes, MAX_RESULTS, [own_row])[0][:k]
            ]
        }

    @app.get("/api/index")
    def describe() -> dict[str, Any]:
        rows = np.unique(
            np.linspace(0, len(gallery) - 1, min(len(gallery), 24)).astype(int)
        ).tolist()
        sample = [_printable({"id": row, "path": gallery.name(row)}) for row in rows]
        return {
            "count": len(gallery),
            "bits": index.bits,
            "model": gallery.encoder.model_id,
            "sample": sample,
        }

    @app.post("/api/search")
    async def search(request: Request, k: Count = 24) -> dict[str, Any]:
        def work(file: io.BytesIO) -> dict[str, Any]:
            picture = images.decode(file, "that was sent", limit=MAX_UPLOAD_PIXELS)
            return results(gallery.encoder.encode(picture), k, gallery.row_of(file.getvalue()))

        try:
            async with uploads:
                return await compute(partial(work, await _upload(request)))
        except UnreadableImageError as error:
            raise HTTPException(
                400, f"{error} Send an image file as the request's body."
            ) from error

    @app.get("/api/items/{item}/neighbors")
    async def neighbors(item: int, k: Count = 24) -> dict[str, Any]:
        check(item)
        return await compute(lambda: results(index.codes[item], k, item))

    @app.get("/api/items/{item}/image")
    async def image(item: int) -> Response:
        check(item)
        try:
            return Response(
                await compute(lambda: _jpeg(gallery.path(item))), media_type="image/jpeg"
            )
        except UnreadableImageError as error:
            raise HTTPException(404, f"The file of item {item} is gone or unreadable.") from error

    app.mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True))
    results(
        gallery.encoder.encode(np.zeros((8, 8), np.uint8)), 1
    )  # compile before the first request
    return app


async def _upload(request: Request) -> io.BytesIO:
    too_large = HTTPException(
        413, f"The limit is {MAX_UPLOAD_BYTES >> 20} MB. Send a smaller picture."
    )
    if int(request.headers.get("content-length", 0)) > MAX_UPLOAD_BYTES:
        raise too_large
    file = io.BytesIO()
    try:
        async for block in request.stream():
            if file.tell() + len(block) > MAX_UPLOAD_BYTES:
                raise too_large
            file.write(block)
    except ClientDisconnect:
        raise HTTPException(400, "The upload was cut short.") from None
    file.seek(0)
    return file


def _bad_parameter(_: Request, error: RequestValidationError) -> JSONResponse:
    first = error.errors()[0]
    return JSONResponse({"detail": f"{first['loc'][-1]}: {first['msg']}."}, 422)


def _printable(match: Match) -> Match:
    """A file name need not be valid Unicode, but JSON must be."""
    return match | {"path": match["path"].encode(errors="replace").decode()}


def _jpeg(path: Path) -> bytes:
    file = io.BytesIO()
    images.thumbnail(path, THUMBNAIL).save(file, "JPEG", quality=85)
    return file.getvalue()
