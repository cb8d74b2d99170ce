"""The server's routes. `docs/search.md` lists them."""

import contextlib
import io
import ipaddress
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import anyio
import numpy as np
import uvicorn
from fastapi import Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.trustedhost import TrustedHostMiddleware
from fastapi.responses import JSONResponse
from fastapi.staticfiles import StaticFiles
from starlette.requests import ClientDisconnect

from hhf_jax import dispatch
from hhf_jax.errors import InputError, UnreadableImageError
from hhf_jax.photos.gallery import Gallery
from hhf_jax.photos.server.handlers import MAX_OFFSET, Answer, Current, Handlers, preview
from hhf_jax.system import progress

MAX_UPLOAD_BYTES = 32 << 20
UPLOADS_AT_ONCE = 16
MAX_RESULTS = 200  # in one answer
THUMBNAIL = 320
LARGEST_VIEW = 2048

Count = Annotated[int, Query(ge=1, le=MAX_RESULTS)]
Offset = Annotated[int, Query(ge=0, le=MAX_OFFSET)]
Order = Literal["similar", "code"] | None


def serve(gallery: Gallery, host: str, port: int, order: str | None) -> None:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except (OSError, OverflowError) as error:
        raise InputError(
            f"Cannot listen on {host}:{port} ({error}). Choose another --port or --host."
        ) from error
    with listener, contextlib.suppress(KeyboardInterrupt):
        # With Nagle's algorithm on, each answer would wait 40 ms.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        address, port = listener.getsockname()[:2]
        shown = f"[{address}]" if ":" in address else address
        if not (private := ipaddress.ip_address(address).is_loopback):
            progress.warn("There is no login: whoever reaches this address sees the pictures.")
        app = create_app(gallery, ["localhost", host, shown] if private else None, order)
        print(f"Serving {len(gallery):,} images at http://{shown}:{port}", flush=True)
        uvicorn.Server(uvicorn.Config(app, log_level="warning")).run([listener])


def create_app(
    gallery: Gallery, allowed_hosts: list[str] | None = None, usual_order: str | None = None
) -> FastAPI:
    """Make the app. `allowed_hosts` guards against DNS rebinding."""
    app = FastAPI(title="hhf_jax search", docs_url=None, redoc_url=None)
    app.add_middleware(TrustedHostMiddleware, allowed_hosts=allowed_hosts)
    app.middleware("http")(_for_this_site_alone)
    app.exception_handler(RequestValidationError)(_bad_parameter)
    current = Current(gallery, usual_order)
    Open = Annotated[Handlers, Depends(current.handlers)]
    # Decoded pictures are large, so only as many are in memory as there are cores.
    limiter = anyio.CapacityLimiter(dispatch.cores())
    uploads = anyio.Semaphore(UPLOADS_AT_ONCE)

    async def compute(work: Callable[..., Any], *arguments: Any) -> Any:
        return await anyio.to_thread.run_sync(work, *arguments, limiter=limiter)

    def row_of(item: int, handlers: Handlers) -> int:
        if item not in handlers.rows:
            raise HTTPException(404, "That picture is not in the index. It may have been moved.")
        return handlers.rows[item]

    @app.get("/api/index")
    def describe(handlers: Open) -> Answer:
        return handlers.index()

    @app.post("/api/search")
    async def search(
        handlers: Open, request: Request, k: Count = 24, offset: Offset = 0, order: Order = None
    ) -> Answer:
        try:
            async with uploads:
                return await compute(handlers.upload, await _upload(request), k, offset, order)
        except UnreadableImageError as error:
            raise HTTPException(400, f"{error} Choose another picture.") from error

    @app.post("/api/preview")
    async def preview_upload(request: Request) -> Response:
        try:
            async with uploads:
                content = await compute(preview, await _upload(request), THUMBNAIL)
        except UnreadableImageError as error:
            raise HTTPException(400, f"{error} Choose another picture.") from error
        return Response(content, media_type="image/jpeg")

    @app.get("/api/items/{item}/neighbors")
    async def neighbors(
        handlers: Open, item: int, k: Count = 24, offset: Offset = 0, order: Order = None
    ) -> Answer:
        row = row_of(item, handlers)
        query = await compute(handlers.gallery.queries.of_row, row, order or handlers.order)
        results = await compute(handlers.results, query, k, offset, order)
        return results | {"query": handlers.item(row)}

    @app.get("/api/items/{item}/image")
    async def image(
        handlers: Open, item: int, size: Annotated[int, Query(ge=16, le=LARGEST_VIEW)] = THUMBNAIL
    ) -> Response:
        row = row_of(item, handlers)
        try:
            return Response(await compute(handlers.jpeg, row, size), media_type="image/jpeg")
        except UnreadableImageError as error:
            raise HTTPException(404, "That picture's file is gone or unreadable.") from error

    @app.get("/api/duplicates")
    async def duplicates(
        handlers: Open, k: Count = 24, offset: Annotated[int, Query(ge=0)] = 0, wait: bool = True
    ) -> Answer:
        while not handlers.check.is_done():
            if not wait:
                return {"checking": handlers.check.progress}
            await anyio.sleep(0.05)
        try:
            return await compute(handlers.duplicates, k, offset)
        except InputError as error:  # its message has the server's own paths
            raise HTTPException(409, "The pictures are out of reach on the server.") from error

    app.mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True))
    for _, query in gallery.queries.of_pictures(
        [np.zeros((8, 8), np.uint8)]
    ):  # to compile in advance
        current.handlers().results(query, 1, 0, None)
    return app


async def _for_this_site_alone(request: Request, answer: Callable[[Request], Any]) -> Response:
    """Keep other sites' pages from asking for, showing or framing anything of the user's.

    Browsers send Sec-Fetch-Site only to localhost and over HTTPS. The headers of the answer cover
    the rest.
    """
    headers = request.headers
    host = request.headers.get("host")
    if "sec-fetch-site" in headers:
        is_foreign = headers["sec-fetch-site"] not in ("same-origin", "none")
    else:
        is_foreign = headers.get("origin", f"//{host}").partition("//")[2] != host
    if is_foreign and request.url.path.startswith("/api/"):
        return JSONResponse({"detail": "Only this server's own page may ask."}, 403)
    response = await answer(request)
    response.headers["Cross-Origin-Resource-Policy"] = "same-origin"
    response.headers["X-Frame-Options"] = "DENY"
    return response


async def _upload(request: Request) -> bytes:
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
    return file.getvalue()


def _bad_parameter(_: Request, error: RequestValidationError) -> JSONResponse:
    first = error.errors()[0]
    return JSONResponse({"detail": f"{first['loc'][-1]}: {first['msg']}."}, 422)
