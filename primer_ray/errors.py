"""The failures that are reported in one message, without a traceback."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

# botocore's errors, by name: the package is there only with the `s3` extra.
_NO_CREDENTIALS = {"NoCredentialsError", "PartialCredentialsError", "ProfileNotFound"}
_NO_CONNECTION = {"ConnectionError", "HTTPClientError"}


class InputError(ValueError):
    """The user's input is at fault. The message names the file, the place, the cause and the remedy."""


class NoOverlapError(InputError):
    """The sources share no place, or no time."""


class RunError(RuntimeError):
    """A run cannot go on, for a known cause other than its input."""


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """An error and those that led to it."""
    while error:
        yield error
        error = error.__cause__ or error.__context__


def _from_botocore(error: BaseException, names: set[str]) -> bool:
    return any(kind.__module__ == "botocore.exceptions" and kind.__name__ in names for kind in type(error).__mro__)


def is_lost_connection(error: BaseException) -> bool:
    """Whether the network failed, so that the same call may well succeed later."""
    return isinstance(error, ConnectionError) or _from_botocore(error, _NO_CONNECTION)


@contextmanager
def plain_credential_errors(url: str) -> Iterator[None]:
    """Say so when a bucket cannot be used for want of credentials."""
    try:
        yield
    except Exception as error:
        if not _from_botocore(error, _NO_CREDENTIALS):
            raise
        raise InputError(
            f"There are no AWS credentials for {url} ({error}). Run `aws configure`, set AWS_ACCESS_KEY_ID and "
            "AWS_SECRET_ACCESS_KEY, or give the machine an IAM role."
        ) from error


@contextmanager
def plain_disk_errors(output: str) -> Iterator[None]:
    """Say so when the output is full, read-only or out of reach, through however many libraries the error has come."""
    try:
        with plain_credential_errors(output):
            yield
    except Exception as error:
        for cause in _causes(error):
            number = getattr(cause, "errno", None)
            if number == errno.EROFS:
                raise InputError(f"Cannot write to {output}: it is read-only. Choose another `output`.") from error
            if number in (errno.ENOSPC, errno.EDQUOT):
                raise RunError(
                    f"The disk is full while writing {output}. Free some space and run again: finished work is kept."
                ) from error
            if _from_botocore(cause, _NO_CONNECTION) and not isinstance(error, InputError | RunError):
                raise RunError(f"{cause}. Check the network and run again: finished work is kept.") from error
        raise
