"""Search an index from a browser."""

import argparse
import contextlib
import ipaddress
import socket

from hhf_jax.cli import flags
from hhf_jax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    flags.add_index(add)
    flags.add_order(add)
    add(
        "--host",
        default="127.0.0.1",
        help="the address to listen on (127.0.0.1: this machine only)",
    )
    add("--port", type=int, default=8000, help="0 takes any free port (8000)")


def run(args: argparse.Namespace) -> None:
    from hhf_jax.retrieval.search import Searcher
    from hhf_jax.system import progress

    try:
        import uvicorn

        from hhf_jax.retrieval import server
    except ImportError:
        raise InputError("The server is an extra. Run: pip install fastapi uvicorn") from None
    searcher = Searcher(args.index, args.images)
    with _listen(args.host, args.port) as listener:
        address, port = listener.getsockname()[:2]
        host = f"[{address}]" if ":" in address else address
        private = ipaddress.ip_address(address).is_loopback
        if not private:
            progress.warn(
                "There is no login: whoever reaches this address sees the indexed images."
            )
        allowed_hosts = ["localhost", args.host, host] if private else None
        app = server.create_app(searcher, allowed_hosts, args.order)
        print(f"Serving {len(searcher):,} images at http://{host}:{port}", flush=True)
        with contextlib.suppress(KeyboardInterrupt):
            uvicorn.Server(uvicorn.Config(app, log_level="warning")).run([listener])


def _listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except (OSError, OverflowError) as error:
        raise InputError(
            f"Cannot listen on {host}:{port} ({error}). Choose another --port or --host."
        ) from error
    # With Nagle's algorithm on, each answer would wait 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
