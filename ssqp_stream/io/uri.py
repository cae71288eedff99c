"""Paths, URIs and addresses in a job."""

import errno
import ipaddress
import os
import re
from collections.abc import Mapping
from hmac import compare_digest
from pathlib import Path
from typing import Any
from urllib.parse import quote

from ssqp_stream.errors import InputError, SsqpError, StorageError

TOKEN_VARIABLE = "SSQP_TOKEN"


def scheme(uri: str) -> str:
    if uri == "-":
        return "stdio"
    match = re.match(r"([A-Za-z][\w+.-]+)://", uri)
    return match[1].lower() if match else "file"


def local_path(uri: str, folder: Path) -> Path:
    return folder / Path(uri.removeprefix("file://")).expanduser()


def canonical(uri: str, folder: Path) -> str:
    """The same for every spelling of a path."""
    if scheme(uri) != "file":
        return public(uri)
    return os.path.relpath(local_path(uri, folder).resolve(), folder.resolve())


def public(uri: str) -> str:
    """The URI without a password or a query, which may hold one."""
    return uri if scheme(uri) in ("file", "sim") else re.sub(r"(?<=://)[^/]*@", "", uri).partition("?")[0]


def file_system(uri: str, folder: Path) -> tuple[Any, str]:
    """One of pyarrow's file systems, and the path within it."""
    from pyarrow import fs

    if scheme(uri) == "file":
        return fs.LocalFileSystem(), str(local_path(uri, folder))
    try:
        # A glob's characters are not a URI's. A question mark begins a query only if a setting follows.
        parts = re.fullmatch(r"([^/]*//[^/?]*)(.*?)(\?\w+=.*)?", uri, re.DOTALL)
        escaped = f"{parts[1]}{quote(parts[2], '/%')}{parts[3] or ''}" if parts else uri
        system, path = fs.FileSystem.from_uri(escaped)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot open {public(uri)}: {str(error).replace(escaped, public(uri))}") from None
    return system, path


def _store_failed(error: Exception) -> bool:
    """Whether an object store is out of reach or order. pyarrow raises OSError for that and for bad contents alike."""
    signs = (
        "NETWORK_CONNECTION|INTERNAL_FAILURE|SERVICE_UNAVAILABLE|SLOW_DOWN|REQUEST_TIMEOUT|HTTP status 5|UNAVAILABLE"
    )
    return isinstance(error, OSError) and bool(re.search(f"(AWS Error|google::cloud).*({signs})", str(error)))


def storage_error(error: Exception, message: str) -> SsqpError:
    """The error to raise for one of pyarrow's: an outage may pass, and anything else is the job's fault."""
    return StorageError(message) if _store_failed(error) else InputError(message)


def reading_error(error: Exception, name: str, if_contents: str) -> SsqpError:
    """For an error in a file that has been found. Whatever its store or its disk says is not the file's fault."""
    ours = getattr(error, "errno", None) in (errno.EIO, errno.ESTALE, errno.EMFILE, errno.ENFILE, errno.ENOTCONN)
    if ours or (isinstance(error, OSError) and re.search("AWS Error|google::cloud", str(error))):
        return StorageError(f"Cannot read {name}: {error}")
    return InputError(if_contents)


def host_and_port(address: str) -> tuple[str, int] | None:
    """The parts of "host:port" or "[host]:port", or None if it has no valid port. The host may be empty."""
    host, _, port = address.rpartition(":")
    return (host.strip("[]"), int(port)) if port.isdecimal() and int(port) <= 65535 else None


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def listener_token(host: str, what: str) -> str | None:
    """The token that clients of a listener must show. Beyond loopback there must be one."""
    token = os.environ.get(TOKEN_VARIABLE) or None
    if token is None and not is_loopback(host):
        raise InputError(f"{what} {host} is open to the network, so it needs a token. Set {TOKEN_VARIABLE}.")
    return token


def shows_token(header: str, token: str) -> bool:
    """The scheme's name has no case, and the token has."""
    kind, _, shown = header.strip().partition(" ")
    return kind.lower() == "bearer" and compare_digest(
        *(text.encode(errors="replace") for text in (shown.strip(), token))
    )


def with_secrets(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options with each ${NAME} replaced from the environment. Call it where they are used, so that they go nowhere."""

    def look_up(match: re.Match[str]) -> str:
        if match[1] not in os.environ:
            raise InputError(f"The job's options use ${{{match[1]}}}, which is not in the environment. Set it.")
        return os.environ[match[1]]

    return {key: re.sub(r"\$\{(\w+)\}", look_up, v) if isinstance(v, str) else v for key, v in options.items()}
