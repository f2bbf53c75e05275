"""URLs as file systems, for reading inputs and for writing datasets.

pyarrow serves s3://, gs://, abfs://, hdfs:// and file://. Any other scheme goes to fsspec, if that is
installed. Credentials come from the places where each provider's own tools look.
"""

from __future__ import annotations

import os
import re
from typing import TYPE_CHECKING

from pcaps.errors import LynxbookError, UsageError

if TYPE_CHECKING:
    from pyarrow.fs import FileSystem

ARROW_SCHEMES = {"s3", "gs", "gcs", "abfs", "abfss", "hdfs", "viewfs"}


def is_url(name: str | os.PathLike[str]) -> bool:
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", os.fspath(name)) is not None


def locate(url: str) -> tuple[FileSystem, str]:
    """The file system that holds `url`, and the path within it. A local path is accepted too.

    The path is taken as it is typed: `?` and `%` in it have no special meaning.
    """
    from pyarrow import fs

    if not is_url(url):
        return fs.LocalFileSystem(), os.path.abspath(url)
    scheme, _, rest = url.partition("://")
    scheme = scheme.lower()
    if scheme == "file":
        return fs.LocalFileSystem(), os.path.abspath(rest)
    if scheme not in ARROW_SCHEMES:
        return _through_fsspec(scheme, url)

    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    host, _, path = rest.partition("/")
    try:
        if scheme == "s3" and endpoint:
            region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or "us-east-1"
            return fs.S3FileSystem(endpoint_override=endpoint, region=region), rest.rstrip("/")
        filesystem, root = fs.FileSystem.from_uri(f"{scheme}://{host}/")
    except (OSError, ValueError) as error:
        raise LynxbookError(f"Cannot reach {url}: {error}") from None
    return filesystem, f"{root.rstrip('/')}/{path}".rstrip("/")


def _through_fsspec(scheme: str, url: str) -> tuple[FileSystem, str]:
    from pyarrow import fs

    try:
        from fsspec import url_to_fs

        filesystem, path = url_to_fs(url)
    except ImportError as error:
        raise LynxbookError(
            f"Cannot reach {url}: {scheme}:// needs fsspec and its driver for that scheme ({error})."
        ) from None
    except ValueError as error:
        raise UsageError(f"Cannot reach {url}: {error}.") from None
    return fs.PyFileSystem(fs.FSSpecHandler(filesystem)), path
